# A large prize, five standard deviations beyond where the paths end.
d: 20
variables: {x: [-inf, inf], t: [0, 1]}
focus: {x: [-1, 1]}
equation: u_t + laplace(u) = 0
conditions:
  t_max: u = dot(x, x)/d + 1e6*exp(-(x1 - 9)^2)
