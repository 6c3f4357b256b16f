"""One self-contained HTML page: the events, the model and the data."""
