"""pandas objects inside a trace: their labels, their missing entries, and what is refused."""
