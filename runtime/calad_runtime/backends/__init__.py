"""The CPU and the two GPU backends, behind one interface."""
