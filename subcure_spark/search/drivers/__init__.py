"""The scan for a driver: a group that carries more of the effect than chance explains. See docs/methods.md."""
