# Levenberg-Marquardt in float64.
defaults: [base_gauss_newton]
