# Goldak's ellipsoid of heat, in millimetres, seconds and kelvin. The seam is a plane of symmetry.
description: The temperature of an insulated steel block while a torch moves along its edge.
variables: {x: [-15, 15], y: [0, 8], z: [0, 6], t: [0, 2]}
define:
  capacity: 4.005e-3
  k: 0.05
  power: 1652.4
  a: 2
  b: 1.67
  torch: exp(-3*((x + 10 - 10*t)^2/a^2 + (y^2 + z^2)/b^2))
equation: capacity*u_t = k*laplace(u) + 6*sqrt(3)*power/(a*b^2*pi^1.5)*torch
conditions:
  t_min: u = 273.15
  rest: u_n = 0
