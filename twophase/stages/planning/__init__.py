"""What the draws are expected to take and to give, before they are made."""
