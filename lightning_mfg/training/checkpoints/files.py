"""Single files: written whole or not at all, and read without running anything."""

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.whole_file import whole_file
from lightning_mfg.training.checkpoints.plain_state import NUMPY_NUMBERS
from lightning_mfg.training.errors import writing


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A `whole_file` of a run, whose failure is one line."""
    with writing(path), whole_file(path) as stream:
        yield stream


def write_tensors(contents: dict[str, Any], path: Path) -> None:
    with replacing(path) as stream:
        torch.save(contents, stream)


def read_tensors(file: Path) -> Any:
    """What `torch.save` wrote, once its checksums hold. Tensors are mapped, and read when used."""
    try:
        with file.open("rb") as stream:
            if not b"PK\x03\x04".startswith(stream.read(4)):
                raise foreign(file)
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Check the path and its permissions."
        ) from None
    try:
        with zipfile.ZipFile(file) as archive:
            # torch compresses nothing, and does not look at the checksums that it writes.
            compressed = any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist())
            broken = None if compressed else archive.testzip()
    except Exception:
        raise damaged(file, "it is cut off") from None
    if compressed:
        raise foreign(file)
    if broken:
        raise damaged(file, "a checksum is wrong")
    try:
        with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals(NUMPY_NUMBERS):
            # Windows cannot replace a file that is mapped.
            return torch.load(file, map_location="cpu", weights_only=True, mmap=os.name != "nt")
    except Exception:
        raise foreign(file) from None


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """What fails in here fails because the file is not what it claims to be."""
    try:
        yield
    except (torch.cuda.OutOfMemoryError, _AboutTheFile):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged(file, str(error).partition("\n")[0].rstrip(".:")) from None


class _AboutTheFile(InputError):
    """It names its file and its fix already."""


def foreign(file: Path) -> InputError:
    return _AboutTheFile(f"{file} is not a checkpoint of lightning-mfg: give one that a fit wrote.")


def damaged(file: Path, how: str) -> InputError:
    return _AboutTheFile(
        f"{file} is damaged ({how}): copy it again from its source, or use another checkpoint."
    )


def missing(file: Path, checkpoint: Path) -> InputError:
    return _AboutTheFile(
        f"{checkpoint} keeps its particles in the folder beside it, and there is no {file}: copy the two "
        "together."
    )
