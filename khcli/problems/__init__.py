"""Formulas, domains and point files: a problem is a domain and named residual terms."""
