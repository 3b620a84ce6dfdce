"""A node process in a finite run: it plays rounds, and waits for its neighbours in each."""
