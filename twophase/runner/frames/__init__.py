"""A survey of two frames."""
