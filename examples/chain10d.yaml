# Helmholtz in ten dimensions. The source and the boundary values are derived from the solution.
d: 10
variables: {x: [0, 1]}
define:
  k: 5
  g(s): sum(sin(2^j*pi*s), j, 0, 5)
equation: laplace(u) + k^2*u = auto
conditions:
  rest: u = auto
exact: sum(g(x[i])*g(x[i+1])*g(x[i+2]), i, 1, d - 2)
