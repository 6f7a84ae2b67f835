# A square plate, held at 1 on its rim and at 0 on four round holes. No solution is known.
variables: {x: [-0.5, 0.5], y: [-0.5, 0.5]}
holes:
  ne: {center: [0.3, 0.3], radius: 0.1}
  nw: {center: [-0.3, 0.3], radius: 0.1}
  se: {center: [0.3, -0.3], radius: 0.1}
  sw: {center: [-0.3, -0.3], radius: 0.1}
equation: laplace(u) = 0
conditions:
  ne: u = 0
  nw: u = 0
  se: u = 0
  sw: u = 0
  rest: u = 1
