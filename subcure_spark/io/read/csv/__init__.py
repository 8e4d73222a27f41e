"""From the bytes of a CSV or TSV file to its cells: the encoding, the separator, the header and the quotes."""
