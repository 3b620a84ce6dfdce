"""The emulated radio of a finite run."""
