# A textbook equation, which the Cole-Hopf transformation makes linear.
description: A growing surface in five dimensions, by the viscous Hamilton-Jacobi equation.
d: 5
variables: {x: [0, 2*pi], t: [0, 1]}
periodic: [x]
equation: u_t = laplace(u)/4 + sum(u_x[i]^2, i, 1, d)/2
conditions:
  t_min: u = sum(cos(x[i] - x[i+1]), i, 1, d - 1)/2
