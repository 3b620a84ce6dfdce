"""What runs leave on disk. Nothing of the user's is overwritten, and nothing is half written."""
