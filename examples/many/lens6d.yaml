description: Sound in a damped room of six dimensions, which a lens slows down near its middle.
complex: true
d: 6
variables: {x: [0, 1]}
define:
  k: 20
  lens: exp(-4*sum((x[j] - 0.6)^2, j, 1, d))/2
  speaker: exp(-60*sum((x[j] - 0.37 - 0.05*j)^2, j, 1, d))
equation: -laplace(u) - k^2*(1 + lens + 0.1*i)*u = speaker
conditions: {rest: u = 0}
