"""Fixed effects, which are partialled out of every column before an estimator sees the rows."""
