# Poisson in 10D: a product of low-frequency sines.
name: poisson10d_low
d: 10
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: prod(sin(pi*x[i]), i, 1, d)
settings: {p: 7, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
