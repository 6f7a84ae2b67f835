# Poisson in 5D: a sum of tensor products of sines.
name: poisson5d_tensor
d: 5
variables: {x: [0, 1]}
define:
  others(k): prod(sin(pi*x[i]), i, 1, k - 1)*prod(sin(pi*x[i]), i, k + 1, d)
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(sin(2*pi*x[k])*others(k), k, 1, d)
settings: {p: 9, hd: 1, hw: 110, gd: 2, gw: 110, points: 8000, boundary_points: 2000}
