"""The verdict: what to call the end of a descent, or where to start the next."""
