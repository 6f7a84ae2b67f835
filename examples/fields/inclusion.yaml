# The conductivity jumps 290-fold at the rod's edge, where T and the heat flux are continuous.
description: A copper rod in a glass block, heated from below.
unknowns: [T]
variables: {x: [-1, 1], y: [-1, 1]}
regions:
  rod: {center: [0.2, 0], radius: 0.5}
define:
  k: where(rod, 400, 1.38)
equation: div(k*grad(T)) = 0
conditions:
  y_min: k*T_n = 50
  y_max: T = 293.15
  rest: T_n = 0
