# A thin source beside a broad one. A cross approximation sees only the broad one.
d: 5
variables: {x: [0, 1]}
define:
  w: 0.004
  thin: 1/(pi*w^2)*exp(-((x1 - 0.31)^2 + (x2 - 0.73)^2)/w^2)
equation: -laplace(u) = (10*sin(pi*x1)*sin(pi*x2) + thin)*prod(sin(pi*x[i]), i, 3, d)
conditions: {rest: u = 0}
