"""Open a frame, a file, a folder or a URI as a table."""
