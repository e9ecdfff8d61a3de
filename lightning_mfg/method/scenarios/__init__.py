"""Common noise: the value and the control are functions of the crowd, learnt on many small scenarios."""
