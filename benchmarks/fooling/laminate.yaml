# Five hundred layers, whose harmonic mean conducts. Points that fall among them see another mean.
variables: {x: [0, 1]}
define:
  k: 1/(1 + 0.9*sin(3000*x))
equation: diff(k*u_x, x) = 0
conditions: {x_min: u = 0, x_max: k*u_n = 1}
