# PoissonBoltzmann2D of the PINNacle benchmark.
description: A screened potential round four discs of different sizes.
variables: {x: [-1, 1], y: [-1, 1]}
holes:
  first: {center: [0.5, 0.5], radius: 0.2}
  second: {center: [0.4, -0.4], radius: 0.4}
  third: {center: [-0.2, -0.7], radius: 0.1}
  fourth: {center: [-0.6, 0.5], radius: 0.3}
equation: -laplace(u) + 64*u = 10*(17 + x^2 + y^2)*sin(pi*x)*sin(4*pi*y)
conditions:
  first: u = 1
  second: u = 1
  third: u = 1
  fourth: u = 1
  rest: u = 0.2
