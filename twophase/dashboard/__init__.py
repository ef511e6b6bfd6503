"""Gathers and serves the dashboard. It only reads."""
