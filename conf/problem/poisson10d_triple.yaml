# Poisson in 10D: a chain of triple products of one high frequency.
name: poisson10d_triple
d: 10
variables: {x: [0, 1]}
define:
  g(s): sin(10*pi*s)
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(g(x[i])*g(x[i+1])*g(x[i+2]), i, 1, d - 2)
settings: {p: 9, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
