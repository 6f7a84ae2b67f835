"""Whether a problem has the conditions that its equations need, and says what was meant."""
