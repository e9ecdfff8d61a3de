"""A rank's own random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream

TRAINING_STREAM = 100  # Keeps the ranks' streams apart from those of the evaluation.


class Stream:
    """Lightning seeds all ranks alike and saves no generator, and callbacks may draw between the iterations.

    Attributes:
        committed: The generators' states after the last whole iteration.
    """

    def __init__(self, device: torch.device, seed: int, rank: int, iteration: int) -> None:
        self.device = device
        with own_stream(device, TRAINING_STREAM, seed, rank, iteration):
            self.committed = self._latest = self._generators()

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Torch's generators are this stream in here, and the caller's again afterwards."""
        callers = self._generators()
        self._set_generators(self._latest)
        try:
            yield
        finally:
            self._latest = self._generators()
            self._set_generators(callers)

    def commit(self) -> None:
        self.committed = self._latest

    def restore(self, saved: dict[str, Tensor]) -> None:
        self.committed = self._latest = self._latest | {key: x.clone() for key, x in saved.items()}

    def _generators(self) -> dict[str, Tensor]:
        states = {"cpu": torch.get_rng_state()}
        return states | (
            {"cuda": torch.cuda.get_rng_state(self.device)} if self.device.type == "cuda" else {}
        )

    def _set_generators(self, states: dict[str, Tensor]) -> None:
        torch.set_rng_state(states["cpu"])
        if self.device.type == "cuda":
            torch.cuda.set_rng_state(states["cuda"], self.device)
