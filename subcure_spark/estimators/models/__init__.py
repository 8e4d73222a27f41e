"""One file for each model that states its estimating equations."""
