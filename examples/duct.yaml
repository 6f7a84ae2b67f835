# A standing wave in a long duct: a given value at one end, an impedance at the other.
variables: {x: [0.5, 4.5]}
define: {k: 63}
equation: u_xx + k^2*u = 0
conditions:
  x_min: u = sin(k*0.5)
  x_max: u_n + 3*u = k*cos(k*4.5) + 3*sin(k*4.5)
exact: sin(k*x)
