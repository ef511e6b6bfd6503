"""Calibration's totals, regressors and distances."""
