"""One audit as searches and proofs see it, and the passes that they may ask for."""
