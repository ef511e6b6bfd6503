"""The frame, and what is joined to it or summed over it."""
