"""Inverse propensity weighting."""
