"""The steps of each command, from an open table to what is saved."""
