# lorenz.csv is made up: 25 times for sigma = 10, rho = 15 and beta = 8/3, with noise of 0.1.
description: The three constants of the Lorenz system, from guesses that are far off.
variables: {t: [0, 3]}
unknowns: [x, y, z]
infer: {sigma: 1, rho: 1, beta: 1}
equation:
  - x_t = sigma*(y - x)
  - y_t = x*(rho - z) - y
  - z_t = x*y - beta*z
conditions: {t_min: [x = -8, y = 7, z = 27]}
data: lorenz.csv
