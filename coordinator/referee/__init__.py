"""Judge a run: errors and bounds with the truth, and a diagnosis without it."""
