# Poisson in 10D: a sum of tensor products of sines.
name: poisson10d_tensor
d: 10
variables: {x: [0, 1]}
define:
  others(k): prod(sin(pi*x[i]), i, 1, k - 1)*prod(sin(pi*x[i]), i, k + 1, d)
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(sin(2*pi*x[k])*others(k), k, 1, d)
settings: {p: 7, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
