# Poisson in 10D: a six-frequency sum in each coordinate.
name: poisson10d_sum
d: 10
variables: {x: [0, 1]}
define:
  g(s): sum(sin(2^j*pi*s), j, 0, 5)
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(g(x[i]), i, 1, d)
settings: {p: 9, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
