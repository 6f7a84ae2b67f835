# A complex field. The incoming wave exp(i*k*x) enters through the condition on the cylinder.
description: The wave scattered by a rigid cylinder, with a first-order absorbing rim.
complex: true
variables: {x: [-2, 2], y: [-2, 2]}
define: {k: 4*pi}
shape: {center: [0, 0], radius: 2}
holes:
  cylinder: {center: [0, 0], radius: 0.5}
equation: laplace(u) + k^2*u = 0
conditions:
  cylinder: u_n = -i*k*n_x*exp(i*k*x)
  shape: u_n = i*k*u
