# All the growth happens in the first twentieth of the time. u = 0 is an unstable state.
description: Logistic growth over a long time.
variables: {t: [0, 200]}
equation: u_t = u - u^2/26
conditions: {t_min: u = 1}
exact: 26/(1 + 25*exp(-t))
