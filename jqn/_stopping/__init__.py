"""When a solve stops, and with which status. `rule.py` is the place to start."""
