"""Least squares with a Jacobian that is sparse, or known only by its products."""
