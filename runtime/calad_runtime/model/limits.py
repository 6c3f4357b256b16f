"""Bounds on what is accepted, far above real use, so that a wrong file fails fast."""

MOST_CHANNELS = 2000
MOST_WINDOW_ROWS = 2048
MOST_LINE_BYTES = 2**20
MOST_MODEL_BYTES = 2**30
MOST_UNPACKED_BYTES = 64 * 2**30
MOST_WORKBOOK_BYTES = 2 * 2**30
MOST_PACKING_RATIO = 500
