# A textbook stiff equation.
description: Van der Pol's oscillator, which creeps and then jumps.
variables: {t: [0, 20]}
equation: u_tt - 5*(1 - u^2)*u_t + u = 0
conditions:
  t_min: [u = 2, u_t = 0]
