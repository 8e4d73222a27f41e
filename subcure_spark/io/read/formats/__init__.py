"""One module for each file format that is not delimited text, and the catalogue of all formats."""
