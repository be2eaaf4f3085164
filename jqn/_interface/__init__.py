"""From a user's call to a problem for the drivers, and from their outputs to a result."""
