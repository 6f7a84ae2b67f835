# Correlated diffusion, a list of coefficients, and a payoff with a kink.
# `khorder predict ... derivatives=true` gives the hedge.
description: A call on the mean of ten correlated assets with unequal volatilities.
d: 10
variables: {x: [0, inf], t: [0, 1]}
focus: {x: [90, 110]}
define:
  sigma: [0.15, 0.18, 0.2, 0.22, 0.25, 0.27, 0.3, 0.32, 0.35, 0.4]
  rho(i, j): where(i == j, 1, 0.3)
equation: u_t + sum(sum(rho(i, j)*sigma[i]*sigma[j]*x[i]*x[j]*diff(u, x[i], x[j]), j, 1, d)/2 + 0.05*x[i]*u_x[i], i, 1, d) = 0.05*u
conditions:
  t_max: u = max(sum(x[i], i, 1, d)/d - 100, 0)
