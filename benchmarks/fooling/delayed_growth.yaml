# The solution falls to 1e-14 and grows back to 1, so errors far below any tolerance matter.
variables: {t: [0, 16]}
equation: u_t = (t - 8)*u
conditions: {t_min: u = 1}
