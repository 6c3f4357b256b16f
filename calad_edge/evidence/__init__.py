"""What the default preset weighs beside the paper's class score, and how it is calibrated."""
