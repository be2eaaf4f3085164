"""Running a call: from checked options to a compiled program, and back to a result."""
