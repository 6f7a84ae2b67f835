# The lowest eigenvalue is d. The next is d + 2, which is repeated d times: raise `modes` to see it.
description: The quantum harmonic oscillator.
unknowns: [psi]
d: 10
variables: {x: [-inf, inf]}
eigenvalue: E
modes: 1
equation: -laplace(psi) + sum(x[i]^2, i, 1, d)*psi = E*psi
