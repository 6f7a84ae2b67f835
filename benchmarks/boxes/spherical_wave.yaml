description: A wave that spreads from a point outside a box of six dimensions, with absorbing walls.
complex: true
d: 6
variables: {x: [0, 1]}
define:
  r: sqrt(sum((x[j] + 0.2)^2, j, 1, d))
equation: laplace(u) + 30^2*u = auto
conditions: {rest: u_n - 30*i*u = auto}
exact: exp(30*i*r)/r
