# Escape from a deep well. Any level between the two boundary layers leaves a residual of 1e-20.
variables: {x: [-1, 1.1]}
equation: 0.01*u_xx = x*u_x
conditions: {x_min: u = 1, x_max: u = 2}
