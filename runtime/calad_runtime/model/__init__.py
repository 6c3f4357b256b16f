"""What a model says, and the files that are stored with it."""
