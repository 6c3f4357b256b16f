"""The Python engine. `group.py` walks one tick's path, and runtime/c repeats it file by file."""
