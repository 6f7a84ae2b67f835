# The velocity jumps at the lid's two corners. The pressure is fixed only up to a constant.
description: Flow in a square cavity, driven by its lid, at a Reynolds number of 100.
unknowns: [u, v, p]
variables: {x: [0, 1], y: [0, 1]}
define: {nu: 1/100}
equation:
  - u*u_x + v*u_y + p_x = nu*laplace(u)
  - u*v_x + v*v_y + p_y = nu*laplace(v)
  - u_x + v_y = 0
conditions:
  y_max: [u = 1, v = 0]
  rest: [u = 0, v = 0]
