"""The figures that no change may make worse, in one table."""
