# helmholtz10d_chain at a fortieth of a step's cost: two triples, five frequencies, the same width
# for each triple, and k² as far below the lowest resonance, d·π².
name: small_chain
d: 4
variables: {x: [0, 1]}
define:
  g(s): sum(sin(2^j*pi*s), j, 0, 4)
equation: laplace(u) + 10*u = auto
conditions:
  rest: u = auto
exact: sum(g(x[i])*g(x[i+1])*g(x[i+2]), i, 1, d - 2)
settings: {p: 7, hd: 1, hw: 56, gd: 2, gw: 56, points: 1000, boundary_points: 250}
