# A textbook problem of acoustics, in metres and seconds.
description: A round membrane, released from a dent beside its centre.
variables: {x: [-0.3, 0.3], y: [-0.3, 0.3], t: [0, 0.006]}
shape: {center: [0, 0], radius: 0.3}
equation: u_tt = 100^2*laplace(u)
conditions:
  t_min:
    - u = 0.002*(1 - (x^2 + y^2)/0.09)*exp(-((x - 0.08)^2 + y^2)/0.08^2)
    - u_t = 0
  shape: u = 0
