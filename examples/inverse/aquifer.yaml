# One run solves for all values of a1 to a6. `khorder spread` then says which of them matter.
description: Ground water under a permeability with six uncertain modes.
variables: {x: [0, 1], y: [0, 1]}
parameters: {a1: [-1, 1], a2: [-1, 1], a3: [-1, 1], a4: [-1, 1], a5: [-1, 1], a6: [-1, 1]}
define:
  k: exp(a1*cos(pi*x)/2 + a2*cos(pi*y)/2 + a3*cos(pi*x)*cos(pi*y)/3 + a4*cos(2*pi*x)/4 + a5*cos(2*pi*y)/4 + a6*cos(2*pi*x)*cos(pi*y)/5)
equation: div(k*grad(u)) = 0
conditions: {x_min: u = 1, x_max: u = 0, rest: u_n = 0}
