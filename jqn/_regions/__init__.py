"""Where a step may go: anywhere, in a box, or within an orthant of an L1 term."""
