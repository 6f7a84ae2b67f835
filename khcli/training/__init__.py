"""Samplers, loss weights, optimizers, the loop and checkpoints."""
