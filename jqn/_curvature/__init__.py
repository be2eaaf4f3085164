"""Curvature models: they learn from steps, and turn a gradient into a direction."""
