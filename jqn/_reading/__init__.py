"""Reading the user's function: its trace, and what to say when that or its derivative fails."""
