# Laplace's equation. No smooth function can meet the conditions at the two hot corners.
description: A square with one hot side, so that the data jump at two corners.
variables: {x: [0, 1], y: [0, 1]}
equation: laplace(u) = 0
conditions: {x_min: u = 1, rest: u = 0}
