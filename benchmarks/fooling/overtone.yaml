# A millionth of the source drives a high mode near its resonance. Coarse meshes agree without it.
variables: {x: [0, 1], y: [0, 1]}
equation: -laplace(u) - (65*pi^2 - 1e-3)*u = sin(pi*x)*sin(pi*y) + 1e-6*sin(7*pi*x)*sin(4*pi*y)
conditions: {rest: u = 0}
