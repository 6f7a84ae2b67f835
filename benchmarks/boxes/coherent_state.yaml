description: A quantum particle that swings in a harmonic trap of six dimensions.
complex: true
d: 6
variables: {x: [-7, 7], t: [0, 3]}
equation: i*u_t = -laplace(u)/2 + dot(x, x)*u/2
conditions:
  t_min: u = auto
  rest: u = 0
exact: exp(sum(-(x[j] - cos(t))^2/2 - i*(x[j]*sin(t) - sin(2*t)/4 + t/2), j, 1, d))
