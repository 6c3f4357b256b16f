"""Live sources for `watch`. The core imports none of this, and each link loads its own extra."""
