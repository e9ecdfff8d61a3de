"""The control as a file that runs without this package."""
