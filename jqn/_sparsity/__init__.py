"""The pattern of a Jacobian, and what follows from it alone. All of it runs on the host."""
