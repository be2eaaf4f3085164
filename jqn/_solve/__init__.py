"""The function that advances a solve by one evaluation, and the drivers that call it."""
