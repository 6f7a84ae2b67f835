# A fixed value, an insulated side and convection on the other two, with a jump at the start.
description: A cold plate, heated from below and cooled on two sides. The start disagrees with the hot edge.
variables: {x: [0, 0.6], y: [0, 1], t: [0, 1]}
equation: 36*u_t = 52*laplace(u)
conditions:
  t_min: u = 0
  y_min: u = 1
  x_min: u_n = 0
  rest: 52*u_n + 750*u = 0
