# A textbook problem of elasticity, in metres and pascals.
description: Prandtl's stress function in a twisted steel bar with an unequal L-shaped section.
variables: {x: [0, 0.06], y: [0, 0.1]}
shape: {polygon: [[0, 0], [0.06, 0], [0.06, 0.02], [0.02, 0.02], [0.02, 0.1], [0, 0.1]]}
define: {shear_modulus: 80e9, twist: 0.01}
equation: laplace(u) = -2*shear_modulus*twist
conditions: {shape: u = 0}
