"""The one reader: file -> grid of cells -> roles of columns -> times and values -> table."""
