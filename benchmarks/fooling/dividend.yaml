# A payment so short that the paths step over it.
d: 20
variables: {x: [-inf, inf], t: [0, 1]}
focus: {x: [-1, 1]}
define: {w: 1e-6}
equation: u_t + laplace(u) + 0.5*cos(x1)*exp(-((t - 0.37)/w)^2)/(w*sqrt(pi)) = 0
conditions:
  t_max: u = dot(x, x)/d
