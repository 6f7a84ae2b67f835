"""Numbers that are asked of a solution, each with an estimate of its own error."""
