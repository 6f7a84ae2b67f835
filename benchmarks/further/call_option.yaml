# A textbook problem of finance, solved backwards from a payoff with a kink.
description: The Black-Scholes price of a European call.
variables: {s: [0, 300], t: [0, 1]}
define: {strike: 100, rate: 0.05, volatility: 0.2}
equation: u_t + volatility^2*s^2*u_ss/2 + rate*s*u_s = rate*u
conditions:
  t_max: u = max(s - strike, 0)
  s_min: u = 0
  s_max: u = s - strike*exp(-rate*(1 - t))
