"""From cells of text to typed columns, for text files and workbooks alike."""
