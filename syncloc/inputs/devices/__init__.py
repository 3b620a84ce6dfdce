"""What ranging devices print, with one module for each."""
