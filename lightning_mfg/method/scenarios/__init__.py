"""Algorithm 1 for a game with common noise, whose buffer holds a crowd for each of many scenarios."""
