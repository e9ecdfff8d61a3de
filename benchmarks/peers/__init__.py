"""Error against time, for this solver and for others."""
