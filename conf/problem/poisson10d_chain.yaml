# Poisson in 10D: a chain of six-frequency triple products.
name: poisson10d_chain
d: 10
variables: {x: [0, 1]}
define:
  g(s): sum(sin(2^j*pi*s), j, 0, 5)
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(g(x[i])*g(x[i+1])*g(x[i+2]), i, 1, d - 2)
settings: {p: 5, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
