"""A run from start to end: config files, folders, resuming, hardware and memory."""
