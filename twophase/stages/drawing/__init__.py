"""Stratifying, sizing and selecting each phase and follow-up."""
