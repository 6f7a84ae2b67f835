# L-BFGS with a strong Wolfe line search.
defaults: [base_lbfgs]
