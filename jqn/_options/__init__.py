"""Checking a call: every option, with an error that names it."""
