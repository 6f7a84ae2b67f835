# Poisson in 5D: sines of products of neighbouring coordinates.
name: poisson5d_coupled
d: 5
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(sin(16*pi*x[i]*x[i+1]), i, 1, d - 1)
settings: {p: 1, hd: 1, hw: 220, gd: 2, gw: 220, points: 8000, boundary_points: 2000}
