# A block that cools smoothly, but for one pulse that no training point meets.
variables: {x: [0, 1], y: [0, 1], z: [0, 1], t: [0, 1]}
define: {w: 1e-6}
equation: u_t = 0.1*laplace(u) + 0.1*(1 + cos(pi*z))*exp(-((t - 0.43)/w)^2)/(w*sqrt(pi))
conditions: {t_min: u = cos(pi*x)*cos(pi*y), rest: u_n = 0}
