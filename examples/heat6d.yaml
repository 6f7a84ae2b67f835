# The Allen-Cahn equation in six space dimensions and time.
d: 6
variables: {x: [-1, 1], t: [0, 0.5]}
equation: u_t - laplace(u) + u^3 - u = auto
conditions:
  t_min: u = auto
  rest: u = auto
exact: exp(-t)*sum(sin(pi*x[i])*x[i+1], i, 1, d - 1)/d
