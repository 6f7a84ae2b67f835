# A textbook nonlinear wave.
description: A breather of the sine-Gordon equation, over two periods.
variables: {x: [-25, 25], t: [0, 20]}
equation: u_tt - u_xx + sin(u) = 0
conditions:
  t_min: [u = 0, u_t = 3.2*sech(0.8*x)]
  rest: u = 0
