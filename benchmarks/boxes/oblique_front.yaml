description: A smooth front that crosses a box of eight dimensions along its diagonal.
d: 8
variables: {x: [0, 1], t: [0, 1]}
equation: u_t + sum(u_x[j], j, 1, d)/4 - laplace(u)/20 = auto
conditions:
  t_min: u = auto
  rest: u = auto
exact: tanh(sum(x[j], j, 1, d) - 3 - 2*t)
