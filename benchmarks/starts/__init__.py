"""Fits and constrained problems from the starts that people give."""
