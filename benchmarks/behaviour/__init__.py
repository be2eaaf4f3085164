"""A record of what every method does, by which to check that a change alters no behaviour."""
