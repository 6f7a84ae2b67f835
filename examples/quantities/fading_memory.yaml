# The heat flux depends on the slopes of all earlier times, the older ones less and less.
description: Heat in a material with memory, which overshoots as it cools.
variables: {x: [0, pi], t: [0, 4]}
equation: u_t = u_xx + integral(exp(s - t)*at(u_xx, t=s), s, 0, t)
conditions: {t_min: u = sin(x), rest: u = 0}
exact: exp(-t)*cos(t)*sin(x)
quantities:
  heat: integral(u)
  outflow: -integral(u_n, boundary)
  coldest: minimum(at(u, x=pi/2), t, 0, 4)
