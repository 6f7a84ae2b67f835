# The eigenvalues are 9.6397238, 15.1972519 and 19.7392088 (Trefethen and Betcke, 2006).
description: The modes of an L-shaped drum.
variables: {x: [-1, 1], y: [-1, 1]}
holes:
  notch: {from: [0, -1], to: [1, 0]}
eigenvalue: L
modes: 3
equation: -laplace(u) = L*u
conditions: {rest: u = 0}
