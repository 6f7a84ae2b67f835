# The value of an optimal control, backwards from its final cost. The control itself is -grad(u).
# At x = 0 and t = 0, u = 4.5901617. Try problem.d=1000.
description: The Hamilton-Jacobi-Bellman equation of Han, Jentzen and E (2018).
d: 100
variables: {x: [-inf, inf], t: [0, 1]}
focus: {x: [-1, 1]}
equation: u_t + laplace(u) = sum(u_x[i]^2, i, 1, d)
conditions:
  t_max: u = log((1 + sum(x[i]^2, i, 1, d))/2)
