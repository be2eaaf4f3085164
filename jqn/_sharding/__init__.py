"""Arrays that are spread over several devices."""
