"""Each search is a function from a `Problem` to an `Answer`."""
