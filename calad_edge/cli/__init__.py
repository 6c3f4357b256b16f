"""The `calad-edge` command line. Heavy modules load inside the commands that need them."""
