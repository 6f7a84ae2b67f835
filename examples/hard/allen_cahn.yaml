# The solution settles at 1 and -1, with thin fronts between. u = 0 is an unstable state.
description: Phase separation with thin fronts, the usual benchmark for physics-informed nets.
variables: {x: [-1, 1], t: [0, 1]}
periodic: [x]
equation: u_t = 1e-4*u_xx + 5*u - 5*u^3
conditions:
  t_min: u = x^2*cos(pi*x)
