"""Formulas: their grammar, their derivatives, and their evaluation on points."""
