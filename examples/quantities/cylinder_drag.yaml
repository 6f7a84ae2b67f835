# Schäfer and Turek's benchmark 2D-1, at a Reynolds number of 20. Its reference values are
# 5.57953523384 for the drag, 0.010618948146 for the lift and 0.11752016697 for the pressure drop.
description: The drag and the lift of a cylinder in a channel.
unknowns: [u, v, p]
variables: {x: [0, 2.2], y: [0, 0.41]}
holes:
  cylinder: {center: [0.2, 0.2], radius: 0.05}
define: {nu: 0.001, speed: 0.2, diameter: 0.1, U: [u, v]}
equation:
  - dot(U, grad(u)) + p_x = nu*laplace(u)
  - dot(U, grad(v)) + p_y = nu*laplace(v)
  - div(U) = 0
conditions:
  x_min: [u = 6*speed*y/0.41*(1 - y/0.41), v = 0]
  x_max: [nu*u_x = p, v_x = 0]
  rest: [u = 0, v = 0]
quantities:
  drag: 2/(speed^2*diameter)*integral(p*n_x - nu*u_n, cylinder)
  lift: 2/(speed^2*diameter)*integral(p*n_y - nu*v_n, cylinder)
  pressure_drop: at(p, x=0.15, y=0.2) - at(p, x=0.25, y=0.2)
