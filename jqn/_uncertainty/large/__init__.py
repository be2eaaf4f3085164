"""Error bars of chosen quantities of a large fit, with no matrix of all its parameters."""
