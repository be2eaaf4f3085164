"""The verdict: all that decides whether to stop, and what to call the outcome."""
