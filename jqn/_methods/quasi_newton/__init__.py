"""Quasi-Newton methods with a line search: the iteration, and a file for each update."""
