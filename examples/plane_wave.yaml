# A plane wave crossing a square, set off by its boundary values only.
variables: {x: [0, 1], y: [0, 1]}
equation: laplace(u) + 625*u = 0
conditions:
  rest: u = sin(20*x + 15*y)
exact: sin(20*x + 15*y)
