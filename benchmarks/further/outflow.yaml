# A textbook test of methods for convection and diffusion.
description: A stream at a Peclet number of 200, with a thin layer where it leaves.
variables: {x: [0, 1], y: [0, 1]}
equation: u_x = 0.005*laplace(u)
conditions:
  x_min: u = 4*y*(1 - y)
  rest: u = 0
