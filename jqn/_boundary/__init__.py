"""Between the user's pytrees, functions and options and the solver's flat arrays."""
