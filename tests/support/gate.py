"""Hold another process's fit at a known point, so that a signal from outside always lands there."""

import os
import time
from pathlib import Path

from lightning.pytorch import Callback


class Gate(Callback):
    """After this iteration each rank writes its process id to `held_<rank>`, and waits for a file `go`."""

    def __init__(self, iteration: int):
        self.iteration = iteration

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.iteration:
            draft = Path(f"holding_{trainer.global_rank}")
            draft.write_text(str(os.getpid()))
            draft.replace(f"held_{trainer.global_rank}")
            while not Path("go").exists():
                time.sleep(0.02)
