"""Solving by training a network: the paper's K-HOrderDNN, its baselines, and plug-ins."""
