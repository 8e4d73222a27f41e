"""Read the model out of a statsmodels or pyfixest fit. Neither library is imported."""
