"""The Lightning application: the module, the data module, callbacks and checkpoints."""
