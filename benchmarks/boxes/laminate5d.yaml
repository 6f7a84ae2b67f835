description: Heat that crosses an insulating sheet, in five dimensions.
d: 5
variables: {x: [0, 1]}
regions:
  sheet: {from: [0.45, 0, 0, 0, 0], to: [0.5, 1, 1, 1, 1]}
define:
  k: where(sheet, 0.01, 1)
  resistance: x1 + 99*min(max(x1 - 0.45, 0), 0.05)
  across: cos(4*x2*x3) + x4*x5^2
equation: -div(k*grad(u)) = -k*resistance*laplace(across)
conditions: {rest: u = resistance*across}
exact: resistance*across
