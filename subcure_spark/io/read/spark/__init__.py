"""How each kind of input reaches the executors."""
