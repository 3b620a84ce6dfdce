"""Tables as people save them: encodings, delimiters, headers, units and numbers."""
