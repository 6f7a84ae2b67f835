"""Solving one problem many times on the same mesh, for inverse problems, families and modes."""
