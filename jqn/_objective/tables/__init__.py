"""pandas objects inside a trace. A *table* is a Series or a DataFrame; see `table.py`."""
