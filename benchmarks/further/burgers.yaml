# The problem of DeepXDE's example Burgers.py.
description: A sine wave that steepens into a thin shock.
variables: {x: [-1, 1], t: [0, 0.99]}
equation: u_t + u*u_x = 0.01/pi*u_xx
conditions:
  t_min: u = -sin(pi*x)
  rest: u = 0
