# Poisson in 10D: sines of products of neighbouring coordinates.
name: poisson10d_coupled
d: 10
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions:
  rest: u = auto
exact: sum(sin(16*pi*x[i]*x[i+1]), i, 1, d - 1)
settings: {p: 7, hd: 1, hw: 315, gd: 2, gw: 315, points: 8000, boundary_points: 2000}
