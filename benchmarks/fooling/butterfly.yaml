# A smooth payoff with a spike, on which one path in three thousand ends.
d: 20
variables: {x: [-inf, inf], t: [0, 1]}
focus: {x: [-1, 1]}
equation: u_t + laplace(u) = 0
conditions:
  t_max: u = dot(x, x)/d + 500*exp(-((x1 - 0.5)/5e-4)^2)
