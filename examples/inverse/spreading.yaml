# Constants from data. spreading.csv is made up: 300 values for D = 0.02 and rate = 3, with noise of 0.01.
description: The diffusivity and growth rate of a colony, from noisy measurements.
variables: {x: [0, 1], t: [0, 1]}
infer: {D: 0.1, rate: 1}
equation: u_t = D*u_xx + rate*u*(1 - u)
conditions:
  t_min: u = 0.8*exp(-30*x^2)
  rest: u_n = 0
data: spreading.csv
