"""The saved format of a state, its conversion from the core's own state, and files."""
