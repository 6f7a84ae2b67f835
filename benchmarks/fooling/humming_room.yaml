# A source in a room of four dimensions, half a percent above its second resonance.
d: 4
variables: {x: [0, 1]}
define: {c: [0.35, 0.5, 0.6, 0.45]}
equation: -laplace(u) - 8.35^2*u = exp(-sum((x[i] - c[i])^2, i, 1, d)/0.08)
conditions: {rest: u = 0}
