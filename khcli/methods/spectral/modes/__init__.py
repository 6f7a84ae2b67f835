"""The lowest modes of an eigenvalue problem, on a mesh that refines itself."""
