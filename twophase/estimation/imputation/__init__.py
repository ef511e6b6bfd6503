"""Imputation's sources, models and errors."""
