description: A wave of rising pitch in a medium of varying speed, in four dimensions and time.
d: 4
variables: {x: [0, 1], t: [0, 2]}
equation: u_tt + u_t/4 - div((1 + x1*x2/2)*grad(u)) = auto
conditions:
  t_min: [u = auto, u_t = auto]
  rest: u_n = auto
exact: sin(8*(x1 + x2 - x3) - 6*t^2)*cos(3*x4*t)
