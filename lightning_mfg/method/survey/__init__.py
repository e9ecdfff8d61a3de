"""What is measured of a game before and early in training, and set in the networks and the buffer."""
