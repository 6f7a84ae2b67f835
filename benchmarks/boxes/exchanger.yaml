description: Two fields that trade heat, on a torus of five dimensions.
unknowns: [u, v]
d: 5
variables: {x: [0, 2*pi], t: [0, 1]}
periodic: [x]
equation:
  - u_t - laplace(u) + (2 + cos(x1 - x5))*(u - v) = auto
  - v_t + v_x2 - laplace(v)/10 + 3*(v - u) = auto
conditions: {t_min: [u = auto, v = auto]}
exact:
  u: 1/(7 + sum(cos(x[j] - t), j, 1, d))
  v: exp(sin(x1 + x2 - t))*cos(x3 - x4 + 2*x5)
