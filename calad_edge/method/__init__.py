"""CALAD (Hong and Hur), one module per stage. `pipeline.fit` reads as the whole method."""
