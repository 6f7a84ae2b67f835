# A textbook test of methods for singular solutions.
description: Motz's problem, where a fixed value meets insulation in the middle of a straight edge.
variables: {x: [-1, 1], y: [0, 1]}
equation: laplace(u) = 0
conditions:
  y_min: where(x < 0, u, u_n) = 0
  x_max: u = 500
  rest: u_n = 0
