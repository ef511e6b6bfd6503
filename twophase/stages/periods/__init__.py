"""What ties a period to earlier ones: panels and changes."""
