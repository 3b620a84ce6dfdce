"""From a file to its lines: compression, archives, workbooks and encodings."""
