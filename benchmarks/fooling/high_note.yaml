# A faint part of the source drives a mode near its resonance, which low degrees do not have.
d: 5
variables: {x: [0, 1]}
define:
  across: prod(sin(pi*x[i]), i, 2, d)
equation: -laplace(u) - (173*pi^2 - 0.01)*u = (sin(pi*x1) + 1e-6*sin(13*pi*x1))*across
conditions: {rest: u = 0}
