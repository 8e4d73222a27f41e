"""What result.json holds, and how it is put into words."""
