"""Statistics, and the tables of their estimates."""
