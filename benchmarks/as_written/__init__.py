"""Objectives and models as scientists write them, through SciPy and through `jqn.scipy`."""
