"""How much memory a run took."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from lightning_mfg.method.ranks import Ranks


def peak_megabytes(device: torch.device, ranks: Ranks) -> float:
    """The ranks' peaks added up: of tensors on a GPU, and of the whole process on a CPU."""
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else _peak_of_process()
    return float(ranks.mean([torch.tensor(peak / 1e6, device=device)])[0]) * ranks.size


def _peak_of_process() -> float:
    # Linux's ru_maxrss starts from the peak of the process that started this one.
    with suppress(OSError, KeyError):
        return 1024 * read_table(Path("/proc/self/status"))["VmHWM"]
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def read_table(file: Path) -> dict[str, int]:
    """The names and numbers in one of the kernel's files."""
    rows = (line.split() for line in file.read_text("utf-8").splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
