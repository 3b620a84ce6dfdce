"""Text for terminals and pipes. The commands share it, and a node process needs it too."""
