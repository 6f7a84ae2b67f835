# A textbook problem of heat transfer, in metres, seconds and kelvin. By symmetry an eighth is enough.
description: A hot steel block, dropped into oil.
variables: {x: [0, 0.02], y: [0, 0.03], z: [0, 0.05], t: [0, 120]}
define: {k: 30, density: 7800, capacity: 600, h: 1500}
equation: density*capacity*u_t = k*laplace(u)
conditions:
  t_min: u = 1120
  x_min: u_n = 0
  y_min: u_n = 0
  z_min: u_n = 0
  rest: -k*u_n = h*(u - 330)
