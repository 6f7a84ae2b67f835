# About eight periods of the forcing. A small early error grows along the way.
description: A forced van der Pol-Duffing oscillator over a long time.
variables: {t: [0, 50]}
equation: u_tt + 0.2*(u^2 - 1)*u_t - u + u^3 = 0.53*cos(t)
conditions:
  t_min: [u = 0.1, u_t = -0.2]
