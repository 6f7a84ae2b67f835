# A ball has no modes that are products, and this one is 0.2% from a resonance.
d: 4
variables: {x: [-1, 1]}
shape: {center: 0, radius: 1}
equation: -laplace(u) - 7^2*u = 1
conditions: {shape: u = 0}
