"""Accounts for a figure: diff, verify and explain. It only reads."""
