"""The default search for any rows."""
