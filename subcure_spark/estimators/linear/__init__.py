"""Least squares, and its updates after a deletion."""
