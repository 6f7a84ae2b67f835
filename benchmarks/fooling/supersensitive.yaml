# A millionth in a boundary value moves a viscous shock by a seventh of the range.
variables: {x: [-1, 1]}
equation: 0.05*u_xx = u*u_x
conditions: {x_min: u = 1 + 1e-6, x_max: u = -1}
