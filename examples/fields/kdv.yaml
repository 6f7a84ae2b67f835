# An equation of third order, which takes one condition on the left and two on the right.
description: A soliton of the Korteweg-de Vries equation, travelling at speed 4.
variables: {x: [-10, 10], t: [0, 2]}
equation: u_t + 6*u*u_x + u_xxx = 0
conditions:
  t_min: u = auto
  x_min: u = auto
  x_max: [u = auto, u_x = auto]
exact: 2*sech(x + 4 - 4*t)^2
