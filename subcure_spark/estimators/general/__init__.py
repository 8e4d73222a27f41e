"""Solve any model from its estimating equations."""
