description: Ten variables that are tied in pairs which are stated far apart.
d: 10
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions: {rest: u = auto}
exact: sum(sin(25*x[j]*x[j+5]), j, 1, 5)
