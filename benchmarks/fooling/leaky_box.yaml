# An insulated box that hardly absorbs: its level is set by a small remainder of the source.
d: 4
variables: {x: [0, 1]}
equation: -laplace(u) + 1e-4*u = 20*cos(pi*x1)*cos(pi*x2) + 12*(x3 - 0.5)^2 - 1 + 1e-4
conditions: {rest: u_n = 0}
