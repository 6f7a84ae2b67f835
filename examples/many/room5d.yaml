description: A loudspeaker in a lossless room of five dimensions, driven between two resonances.
d: 5
variables: {x: [0, 1]}
define:
  k: 10.6
  speaker: [0.4, 0.55, 0.5, 0.45, 0.6]
  r2: sum((x[j] - speaker[j])^2, j, 1, d)
equation: -laplace(u) - k^2*u = exp(-r2/0.045)
conditions: {rest: u = 0}
