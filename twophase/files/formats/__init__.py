"""Each format of file, opened as cells that are not yet interpreted."""
