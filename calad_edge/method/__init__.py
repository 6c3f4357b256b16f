"""CALAD (Hong and Hur), one module per stage. `pipeline.learn` reads as the whole method."""
