# k has no equation, so it is found from the data. conductivity.csv is made up: 400 values of u with
# noise of 0.005. `exact` has the k that made them, and serves only to measure the error.
description: A plate's conductivity at every point, from measured temperatures.
variables: {x: [0, 1], y: [0, 1]}
unknowns: [u, k]
equation: -div(k*grad(u)) = 10
conditions: {rest: u = 0}
data: conductivity.csv
exact:
  k: 1 + 0.8*exp(-((x - 0.6)^2 + (y - 0.4)^2)/0.08) + 0.3*x*y
