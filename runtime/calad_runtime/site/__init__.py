"""Many machines in one process: what they say, its delivery, the page and the metrics."""
