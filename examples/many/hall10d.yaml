description: Sound in a damped hall of ten dimensions, whose sides hold six to ten wavelengths.
complex: true
variables:
  {x1: [0, 1], x2: [0, 1.07], x3: [0, 1.14], x4: [0, 1.21], x5: [0, 1.28],
   x6: [0, 1.35], x7: [0, 1.42], x8: [0, 1.49], x9: [0, 1.56], x10: [0, 1.63]}
define:
  k: 40
  X: [x1, x2, x3, x4, x5, x6, x7, x8, x9, x10]
  r2: sum((X[j] - 0.37 - 0.05*j)^2, j, 1, 10)
equation: -laplace(u) - k^2*(1 + 0.1*i)*u = exp(-60*r2)
conditions: {rest: u = 0}
