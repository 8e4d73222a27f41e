"""The SubCure paper's own methods (Gabbay et al.). Only --method and `subcure sample` lead here, by name."""
