"""A sample that was drawn elsewhere, as the tables of a draw."""
