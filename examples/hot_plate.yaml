# A metal plate of 14 mm by 5 mm, in metres and kelvin, heated through its top edge.
variables: {x: [0, 0.014], y: [0, 0.005]}
define: {k: 60, q: 2e5, a: pi/0.014}
equation: laplace(u) = 0
conditions:
  y_max: k*u_n = q*sin(a*x)
  rest: u = 293.15
exact: 293.15 + q*sin(a*x)*sinh(a*y)/(k*a*cosh(a*0.005))
