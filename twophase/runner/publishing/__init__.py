"""Vintages and releases."""
