"""The tensor-product basis with its weights kept as a tensor train, for problems on a box."""
