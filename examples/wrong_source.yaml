# Wrong on purpose: the right side should be 2*cos(x)*cos(y). `khorder check` refuses it.
variables: {x: [0, 1], y: [0, 1]}
equation: -laplace(u) = cos(x)*cos(y)
conditions:
  rest: u = cos(x)*cos(y)
exact: cos(x)*cos(y)
