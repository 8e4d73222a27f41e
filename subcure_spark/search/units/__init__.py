"""The search for whole units, such as users or countries."""
