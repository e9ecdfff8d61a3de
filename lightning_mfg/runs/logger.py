"""What a run writes to TensorBoard, and what of Lightning's talk it keeps from the terminal."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary

from lightning_mfg.training.errors import writing

# What the user asked for, such as a profile or a model summary, comes from the last two.
_VERBOSITY = dict.fromkeys(("lightning.pytorch", "lightning.fabric"), logging.WARNING)
_VERBOSITY |= dict.fromkeys(("lightning.pytorch.profilers", "lightning.pytorch.callbacks"), logging.INFO)


class RunLogger(TensorBoardLogger):
    """TensorBoard's events, in the run's folder. Those that a killed run left past `first_step` are void."""

    def __init__(self, folder: Path, first_step: int) -> None:
        purge = first_step + 1 if first_step else None
        super().__init__(
            folder, name="", version="", default_hp_metric=False, purge_step=purge, flush_secs=10
        )

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with writing(self.log_dir):
            try:
                super().log_metrics(metrics, step)
            except ValueError as error:  # Lightning blames the value for whatever went wrong.
                raise error.__cause__ or error from None

    def log_png(self, tag: str, png: bytes, shape: tuple[int, ...], step: int) -> None:
        """An image that is encoded already, which `add_image` would do again."""
        image = Summary.Image(height=shape[0], width=shape[1], colorspace=3, encoded_image_string=png)
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self.experiment._get_file_writer().add_summary(summary, step)

    def save(self) -> None:
        """`config.yaml` says all that `hparams.yaml` would."""

    def finalize(self, status: str) -> None:
        with suppress(OSError):  # This runs on the way out of a failure too, which it must not hide.
            super().finalize(status)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips, and warnings about choices that are not the user's."""
    before, thread_hook = {name: logging.getLogger(name).level for name in _VERBOSITY}, threading.excepthook

    def unless_tensorboard_failed_to_write(failure: threading.ExceptHookArgs) -> None:
        # Its thread hands the error to the next write, which reports it in one line.
        ours = type(failure.thread).__module__.startswith("tensorboard")
        if not (ours and isinstance(failure.exc_value, OSError)):
            thread_hook(failure)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        threading.excepthook = unless_tensorboard_failed_to_write
        for name, verbosity in _VERBOSITY.items():
            logging.getLogger(name).setLevel(verbosity)
        try:
            yield
        finally:
            threading.excepthook = thread_hook
            for name, verbosity in before.items():
                logging.getLogger(name).setLevel(verbosity)
