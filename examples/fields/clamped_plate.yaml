# An equation of fourth order, with two conditions on each edge. The centre deflects by 0.00126532.
description: A clamped square plate under an even load.
unknowns: [w]
variables: {x: [0, 1], y: [0, 1]}
equation: laplace(laplace(w)) = 1
conditions:
  rest: [w = 0, w_n = 0]
