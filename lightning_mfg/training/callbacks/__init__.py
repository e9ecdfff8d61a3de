"""Callbacks that score a run, show its progress, and keep it from being lost."""
