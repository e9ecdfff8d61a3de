"""Judging the solution of a game with common noise, in large crowds under fresh scenarios."""
