# Two good conductors touch at one point, where u goes as r^0.2. Each refinement changes little.
variables: {x: [-1, 2], y: [-1.5, 1]}
regions:
  first: {from: [0, 0], to: [2, 1]}
  third: {from: [-1, -1.5], to: [0, 0]}
define:
  g: 0.2
  b: cot(g*pi/4)
  a: mod(atan2(y, x), pi)
  m: where(a < pi/2, cos(g*(a - pi/4)), -b*sin(g*(a - 3*pi/4)))
equation: div(where(first or third, b^2, 1)*grad(u)) = 0
conditions:
  rest: u = where(y >= 0, 1, -1)*(x^2 + y^2)^(g/2)*m
