"""The crowd: buffers of particles, the random map that moves them, damping, and their statistics."""
