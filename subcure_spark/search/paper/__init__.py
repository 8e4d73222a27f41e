"""The published methods of Gabbay et al., and their baselines."""
