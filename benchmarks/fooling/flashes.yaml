# Three flashes on a wall, each 2e-5 long, that are written as a test on a slow cosine.
variables: {x: [0, 1], t: [0, 3]}
equation: u_t = u_xx
conditions:
  t_min: u = cos(pi*x)
  x_min: u_n = 1e4*(cos(2*pi*(t - 0.4)) > cos(2*pi*1e-5))
  x_max: u_n = 0
