"""From a formula to an ordinary model, some of whose columns are derived."""
