"""One iteration, and the loops that drive it."""
