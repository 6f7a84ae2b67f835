description: A peak with slow tails that is a fortieth of the box wide, in six dimensions.
d: 6
variables: {x: [0, 1]}
equation: -laplace(u) = auto
conditions: {rest: u = auto}
exact: 1/(1 + 2000*sum((x[j] - 0.37)^2, j, 1, d))
