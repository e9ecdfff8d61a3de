"""Work that is repeated on tensors of fixed shape, launched on a GPU as one graph."""
