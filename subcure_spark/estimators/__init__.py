"""The models, and the solver, the variance and the absorber of fixed effects that they share."""
