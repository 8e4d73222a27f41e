"""One deletion for several claims."""
