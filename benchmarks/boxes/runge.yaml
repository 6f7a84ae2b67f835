description: A source and boundary values that are no sums of products, in ten dimensions.
d: 10
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions: {rest: u = auto}
exact: 1/(1 + dot(x, x))
