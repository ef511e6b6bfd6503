"""What a column's cells mean: numbers, codes, flags, dates and labels."""
