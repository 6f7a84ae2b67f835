# Helmholtz's equation. The wave number, not the source, sets how fine the solution is.
description: A small source in a square room, eight wavelengths across.
variables: {x: [0, 1], y: [0, 1]}
equation: -laplace(u) - 50.9^2*u = exp(-800*((x - 0.3)^2 + (y - 0.6)^2))
conditions: {rest: u = 0}
