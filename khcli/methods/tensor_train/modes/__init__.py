"""The lowest modes of an eigenvalue problem in many variables, as a tensor train."""
