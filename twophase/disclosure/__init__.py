"""Disclosure control: which figures could reveal a respondent, and what else must be hidden."""
