# Poisson's equation in eight dimensions, whose solution is no sum or product of simple factors.
description: The mean time that a random walk takes to leave a cube.
d: 8
variables: {x: [-1, 1]}
equation: -laplace(u)/2 = 1
conditions: {rest: u = 0}
