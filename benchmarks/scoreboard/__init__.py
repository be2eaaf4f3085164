"""The figures that no change may give away, in one table."""
