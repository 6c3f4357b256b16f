"""Measures detection against labels. Nothing here feeds back into a model."""
