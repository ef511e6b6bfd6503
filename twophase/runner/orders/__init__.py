"""What is issued to the field, and an operator's orders about it."""
