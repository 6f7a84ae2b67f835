description: Diffusion with a varying coefficient, correlations and a drift, in five dimensions.
d: 5
variables: {x: [0, 1]}
define:
  k: 2 + sin(3*x1*x3 - x5)
equation: -div(k*grad(u)) - sum(diff(u, x[j], x[j+1]), j, 1, d - 1)/2 + 10*x2*u_x4 = auto
conditions:
  x1_min: u_n = auto
  x3_max: u_n + 4*u = auto
  rest: u = auto
exact: sin(6*x1*x3 + x2)*cos(5*x4 - x5)/(1 + x2*x5)
