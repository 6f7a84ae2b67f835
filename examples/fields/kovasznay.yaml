# The Navier-Stokes equations. The pressure is fixed only up to a constant.
description: Steady flow behind a grid, at a Reynolds number of 40.
unknowns: [u, v, p]
variables: {x: [-0.5, 1], y: [-0.5, 1.5]}
define: {nu: 1/40, a: 20 - sqrt(400 + 4*pi^2)}
equation:
  - u*u_x + v*u_y + p_x = nu*laplace(u)
  - u*v_x + v*v_y + p_y = nu*laplace(v)
  - u_x + v_y = 0
conditions:
  rest: [u = auto, v = auto]
exact:
  u: 1 - exp(a*x)*cos(2*pi*y)
  v: a/(2*pi)*exp(a*x)*sin(2*pi*y)
  p: (1 - exp(2*a*x))/2
