# A textbook equation, that of neutron diffusion with one group, in seven dimensions.
description: A broad source in an absorbing cube with reflecting walls.
d: 7
variables: {x: [0, 1]}
equation: -0.05*laplace(u) + u = exp(-2*sum((x[i] - i/8)^2, i, 1, d))
conditions: {rest: u_n = 0}
