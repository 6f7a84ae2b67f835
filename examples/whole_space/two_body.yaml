# A bounded problem in 100 variables, of which no two are alike. It follows Hu, Shukla,
# Karniadakis and Kawaguchi (2023), with fixed weights in place of their random ones.
description: A steady Allen-Cahn equation on the unit ball, with neighbours coupled.
d: 100
variables: {x: [-1, 1]}
shape: {center: 0, radius: 1}
equation: laplace(u) + u - u^3 = auto
conditions: {shape: u = 0}
exact: (1 - sum(x[i]^2, i, 1, d))*sum(sqrt(2)*cos(i^2)*sin(x[i] + cos(x[i+1]) + x[i+1]*cos(x[i])), i, 1, d - 1)
