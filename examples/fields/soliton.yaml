# A complex field, whose modulus keeps its shape while it moves at speed 3.
description: A travelling soliton of the nonlinear Schrödinger equation.
unknowns: [psi]
complex: true
variables: {x: [-10, 10], t: [0, 2]}
equation: i*psi_t + psi_xx/2 + abs(psi)^2*psi = 0
conditions: {t_min: psi = auto, rest: psi = auto}
exact: sech(x + 3 - 3*t)*exp(i*(3*x - 4*t))
