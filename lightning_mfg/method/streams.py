"""Random streams that make a simulation repeatable, and leave the user's own as they were."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch


def generators_kept(device: torch.device) -> AbstractContextManager[None]:
    """What is drawn in here is drawn again afterwards."""
    return torch.random.fork_rng([device] if device.type == "cuda" else [])


@contextmanager
def own_stream(device: torch.device, *keys: int) -> Iterator[None]:
    """Draw from a stream that depends on `keys` alone, and leave torch's generators as they were."""
    seed = int(np.random.SeedSequence([key % 2**64 for key in keys]).generate_state(1)[0])
    with generators_kept(device):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield
