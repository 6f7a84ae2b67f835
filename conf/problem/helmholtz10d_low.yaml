# Helmholtz in 10D: a product of low-frequency sines.
name: helmholtz10d_low
d: 10
variables: {x: [0, 1]}
define:
  k: 5
equation: laplace(u) + k^2*u = auto
conditions:
  rest: u = auto
exact: prod(sin(pi*x[i]), i, 1, d)
settings: {p: 3, hd: 1, hw: 210, gd: 2, gw: 210, points: 8000, boundary_points: 2000}
