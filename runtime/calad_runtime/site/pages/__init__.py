"""The site's pages: an overview, the history, and each incident with its chart."""
