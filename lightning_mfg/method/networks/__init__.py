"""The three networks: their bodies, the paths beside the bodies, and the scales that they share."""
