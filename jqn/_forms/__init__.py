"""The forms of a problem: how what the user's functions return becomes a point."""
