"""The search for an analysis that is only a function. See docs/methods.md."""
