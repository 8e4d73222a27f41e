"""The scan interface, its two engines, and row identity."""
