# Helmholtz in 2D: 12.5 wavelengths along each side.
name: helmholtz2d
d: 2
variables: {x: [0, 1]}
define:
  k: 5
equation: laplace(u) + k^2*u = auto
conditions:
  rest: u = auto
exact: prod(sin(25*pi*x[i]), i, 1, d)
settings: {p: 7, hd: 3, hw: 45, gd: 2, gw: 90, points: 5000, boundary_points: 1000}
