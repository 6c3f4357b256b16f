"""A site's record in SQLite: its events, what people did about them, and the rows."""
