"""Reads the user's files for the stages."""
