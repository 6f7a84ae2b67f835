# A price that depends on 100 assets. Each lives on a half line, and needs no condition at 0.
description: The Black-Scholes-Barenblatt equation of Raissi (2018).
d: 100
variables: {x: [0, inf], t: [0, 1]}
focus: {x: [0.5, 1]}
equation: u_t + sum(0.08*x[i]^2*u_xx[i] + 0.05*x[i]*u_x[i], i, 1, d) = 0.05*u
conditions:
  t_max: u = sum(x[i]^2, i, 1, d)
exact: exp(0.21*(1 - t))*sum(x[i]^2, i, 1, d)
