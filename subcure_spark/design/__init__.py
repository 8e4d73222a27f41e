"""From a table to the numbers that a model sees: the first pass, the encoding and the basis."""
