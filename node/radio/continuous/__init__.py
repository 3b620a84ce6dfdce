"""The emulated radio of a continuous run."""
