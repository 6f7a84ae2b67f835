# Adam with the paper's schedule.
defaults: [base_adam]
