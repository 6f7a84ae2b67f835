# A jump that stands still leaves no residual on either side. The physical solution is a fan.
variables: {x: [-1, 1], t: [0, 0.5]}
equation: u_t + u*u_x = 0
conditions: {t_min: u = sign(x)}
