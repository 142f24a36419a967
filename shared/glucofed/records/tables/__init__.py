"""From the bytes of a file to tables of text, and from text to times and numbers."""
