"""The figures of a game with common noise."""
