"""Nonlinear least squares by the Levenberg-Marquardt method."""
