"""The interface of an estimator, the registry, and fits that are exact."""
