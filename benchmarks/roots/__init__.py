"""Nonlinear equations and fixed points."""
