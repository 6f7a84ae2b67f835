"""What all methods share: the driver of rounds, the count of work, and the estimate."""
