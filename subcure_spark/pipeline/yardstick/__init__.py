"""How many deletions the table would take with its residuals dealt out at random. docs/yardstick.md has the method."""
