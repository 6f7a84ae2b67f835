"""Commands, Hydra, progress and exit codes. No mathematics."""
