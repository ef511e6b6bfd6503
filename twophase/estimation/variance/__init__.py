"""The kernel, and the covariance of overlapping samples."""
