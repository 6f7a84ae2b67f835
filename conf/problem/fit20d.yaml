# Fit a chain of six-frequency triple products in 20D.
name: fit20d
d: 20
variables: {x: [0, 1]}
define:
  g(s): sum(sin(2^j*pi*s), j, 0, 5)
equation: u = auto
exact: sum(g(x[i])*g(x[i+1])*g(x[i+2]), i, 1, d - 2)
settings: {p: 9, hd: 1, hw: 205, gd: 2, gw: 205, points: 35000}
