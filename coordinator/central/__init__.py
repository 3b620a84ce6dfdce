"""The solver that sees all measurements at once."""
