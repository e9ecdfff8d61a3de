"""The scores and the error estimates of a game with common noise."""
