# Bratu's problem has two solutions, with peaks of 0.14053921 and 4.09146725. The guess picks the
# hot one; without it, the run finds the other.
description: The hot one of a reacting slab's two steady states.
variables: {x: [0, 1]}
equation: u_xx + exp(u) = 0
conditions: {rest: u = 0}
guess: 4*sin(pi*x)
quantities:
  peak: maximum(u)
