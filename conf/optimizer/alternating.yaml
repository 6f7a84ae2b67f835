# Exact solves for the last layers of model=tnn, one coordinate at a time.
defaults: [base_alternating]
