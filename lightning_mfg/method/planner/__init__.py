"""The planner's problem: the game in which each agent also pays for what it does to the others."""
