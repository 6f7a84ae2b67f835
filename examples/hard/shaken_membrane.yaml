# The wave equation in two space variables, with a front that spreads and reflects.
description: A membrane at rest, shaken by a small source near one side.
variables: {x: [0, 5], y: [0, 5], t: [0, 5]}
equation: u_tt = laplace(u) + 2*exp(-((x - 0.5)^2 + (y - 2.5)^2)/0.08)*sin(2*pi*t)
conditions:
  t_min: [u = 0, u_t = 0]
  rest: u = 0
