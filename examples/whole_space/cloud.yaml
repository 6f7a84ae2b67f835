# A density needs no focus: the answer is wanted, and the error measured, where it has its mass.
description: The Fokker-Planck equation of particles that spread into a well.
d: 10
variables: {x: [-inf, inf], t: [0, 1]}
define:
  v: 1/2 - 0.3*exp(-4*t)
equation: u_t = laplace(u) + 2*d*u + 2*sum(x[i]*u_x[i], i, 1, d)
conditions:
  t_min: u = auto
exact: prod(exp(-(x[i] - 2*exp(-2*t))^2/(2*v))/sqrt(2*pi*v), i, 1, d)
