"""pandas in a traced function: an operation has pandas' meaning, or is refused by name."""
