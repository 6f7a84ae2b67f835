# Multiplying k and c by one factor changes nothing, so the run warns, and gives only their ratio.
description: Two constants that the data cannot tell apart.
variables: {x: [0, 1], t: [0, 1]}
infer: {k: 0.1, c: 1}
equation: c*(u_t - 3*u*(1 - u)) = k*u_xx
conditions:
  t_min: u = 0.8*exp(-30*x^2)
  rest: u_n = 0
data: spreading.csv
