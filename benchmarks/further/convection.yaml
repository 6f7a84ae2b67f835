# A known failure of physics-informed nets, from github.com/a1k12/characterizing-pinns-failure-modes.
description: A wave carried six times round a ring.
variables: {x: [0, 2*pi], t: [0, 1]}
periodic: [x]
equation: u_t + 40*u_x = 0
conditions:
  t_min: u = sin(x)
