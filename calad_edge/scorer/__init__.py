"""The module that is exported: the paper's network, the evidence beside it, and calibration."""
