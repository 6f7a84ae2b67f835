# The narrow feature lies in the unknown, and not in a variable: the warming halts at u = 3.
variables: {t: [0, 10]}
define: {w: 1e-4}
equation: (1 + 2*exp(-((u - 3)/w)^2)/(w*sqrt(pi)))*u_t = 1
conditions: {t_min: u = 0}
