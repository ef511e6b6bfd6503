"""The shape and bounds of an interval."""
