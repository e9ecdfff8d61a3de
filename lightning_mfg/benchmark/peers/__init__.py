"""`lightning-mfg benchmark --peers`: error against time, for this solver and for others."""
