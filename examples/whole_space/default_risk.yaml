# A price whose discount rate depends on the price itself. At the focus it is about 57.3.
description: The price of the lowest of 100 assets, with default risk, from Han, Jentzen and E (2018).
d: 100
variables: {x: [0, inf], t: [0, 1]}
focus: {x: 100}
equation: u_t + 0.02*sum(x[i]^2*u_xx[i] + x[i]*u_x[i], i, 1, d) = (min(max(0.2 - 0.009*(u - 50), 0.02), 0.2)/3 + 0.02)*u
conditions:
  t_max: u = smallest(x[i], i, 1, d)
