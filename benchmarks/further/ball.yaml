# The textbook Dirichlet problem, in ten dimensions.
description: The potential in a ball whose two halves are held at opposite values, smoothly joined.
d: 10
variables: {x: [-1, 1]}
shape: {center: 0, radius: 1}
equation: laplace(u) = 0
conditions:
  shape: u = tanh(2*sum(x[i], i, 1, d))
