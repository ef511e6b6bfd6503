"""Estimates and the other tables of a vintage or a release."""
