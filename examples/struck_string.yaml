# A string with fixed ends, released from a bent shape while it is already moving.
variables: {x: [0, 1], t: [0, 1]}
equation: u_tt = u_xx
conditions:
  t_min:
    - u = sin(pi*x)
    - u_t = 4*pi*sin(4*pi*x)
  rest: u = 0
exact: sin(pi*x)*cos(pi*t) + sin(4*pi*x)*sin(4*pi*t)
