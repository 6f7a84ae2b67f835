"""What the problem's data suggest, the first plan, and what to try next."""
