"""The lowest eigenvalues: on a mesh in few variables, and as a tensor train in many."""
