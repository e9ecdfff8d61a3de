"""Races against other solvers and other versions. They are run from a clone, and are not in the wheel."""
