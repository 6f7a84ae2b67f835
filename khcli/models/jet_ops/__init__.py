"""The operations on jets that networks share, in PyTorch and as C kernels."""
