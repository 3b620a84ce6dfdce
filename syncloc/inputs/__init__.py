"""What users bring: tables as people save them, and the recordings in them."""
