"""From lines, or objects in memory, to text cells under a header."""
