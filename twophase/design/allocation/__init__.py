"""The one problem behind every allocation, and its solver. `sizes.py` is the way in."""
