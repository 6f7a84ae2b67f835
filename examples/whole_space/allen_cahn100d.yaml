# A reaction and diffusion in 100 variables, wanted at one point. There u = 0.0527814, by a
# Chebyshev solve in r². The value that is often quoted, 0.052802, is 4e-4 off.
description: The Allen-Cahn equation of Han, Jentzen and E (2018).
d: 100
variables: {x: [-inf, inf], t: [0, 0.3]}
focus: {x: 0}
equation: u_t = laplace(u) + u - u^3
conditions:
  t_min: u = 1/(2 + 0.4*sum(x[i]^2, i, 1, d))
