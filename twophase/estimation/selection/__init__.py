"""Phases of selection, from the columns that describe them."""
