"""Learns what the rule for conditions watches. `learning.py` runs the rest."""
