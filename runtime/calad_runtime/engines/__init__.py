"""One tick, twice: `reference/` in plain Python, and `native.py`, which binds the compiled core."""
