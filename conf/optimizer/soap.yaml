# Adam in the eigenbasis of Shampoo's preconditioner.
defaults: [base_soap]
