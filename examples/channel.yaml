# Diffusion with a varying conductivity in a channel that repeats along x.
variables: {x: [0, 2], y: [0, 1]}
periodic: [x]
define:
  a: 2 + cos(pi*x)
equation: -diff(a*u_x, x) - diff(a*u_y, y) = auto
conditions:
  y_min: u = 0
  y_max: u_n = auto
exact: y^2*exp(sin(3*pi*x))
