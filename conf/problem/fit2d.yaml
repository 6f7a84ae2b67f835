# Fit a product of six-frequency sums in 2D.
name: fit2d
d: 2
variables: {x: [0, 1]}
define:
  g(s): sum(sin(2^j*pi*s), j, 0, 5)
equation: u = auto
exact: prod(g(x[i]), i, 1, d)
settings: {p: 9, hd: 3, hw: 45, gd: 2, gw: 90, points: 16000}
