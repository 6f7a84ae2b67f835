"""A problem: axes with roles, a domain, and named terms. It knows no model and no training."""
