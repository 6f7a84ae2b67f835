# Plane stress in metres and pascals. By symmetry, a quarter of the plate is enough.
description: A steel plate with a round hole, pulled at 50 MPa on one edge.
unknowns: [u, v]
variables: {x: [0, 0.1], y: [0, 0.1]}
holes:
  bore: {center: [0, 0], radius: 0.03}
define:
  young: 210e9
  nu: 0.3
  sxx: young/(1 - nu^2)*(u_x + nu*v_y)
  syy: young/(1 - nu^2)*(v_y + nu*u_x)
  sxy: young/(2*(1 + nu))*(u_y + v_x)
equation:
  - diff(sxx, x) + diff(sxy, y) = 0
  - diff(sxy, x) + diff(syy, y) = 0
conditions:
  x_min: [u = 0, sxy = 0]
  y_min: [v = 0, sxy = 0]
  x_max: [sxx = 50e6, sxy = 0]
  y_max: [syy = 0, sxy = 0]
  bore: [sxx*n_x + sxy*n_y = 0, sxy*n_x + syy*n_y = 0]
