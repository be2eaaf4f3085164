"""The sets in which the iterates must stay: the whole space, a box, or an orthant."""
