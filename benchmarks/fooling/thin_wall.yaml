# A film that fills a ten-thousandth of the box has half of its resistance.
d: 6
variables: {x: [0, 1]}
define:
  w: 5e-5
  k: 1/(1 + exp(-((x3 - 0.37)/w)^2)/(w*sqrt(pi)))
equation: div(k*grad(u)) = 0
conditions: {x3_min: u = 0, x3_max: u = 1, rest: u_n = 0}
