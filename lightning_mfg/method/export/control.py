"""A solution's control as a file that runs without this package: torch's `.pt2`, or ONNX."""

import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor
from torch.export import ExportedProgram

from lightning_mfg.method.equilibrium import Solved, moved
from lightning_mfg.method.export.onnx_file import as_onnx, run_by_onnxruntime
from lightning_mfg.method.export.tracing import SIZES, program_of
from lightning_mfg.method.networks.frozen import exact_derivatives, frozen
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.streams import own_stream
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.extras import require_extra
from lightning_mfg.problem.whole_file import whole_file

_CHECKED_SIZES = (1, 3), (500, 200)  # Rows, and agents of a crowd.
_ROUNDING = 1e-3  # Of the controls' size.


def export_control(solved: Solved, path: str | os.PathLike[str]) -> Path:
    """Nothing is written unless all of it can be, so an earlier file outlives a failure."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix not in (".pt2", ".onnx"):
        raise InputError(f"path is {path!r}: give a file name that ends in .pt2, for torch, or in .onnx.")
    file, device = Path(path).expanduser(), torch.device("cpu")
    for_onnx = file.suffix == ".onnx"
    if for_onnx:
        require_extra("onnx", "Exporting to ONNX")
    with torch.inference_mode(False), torch.no_grad(), own_stream(device, 0), _quietly():
        # onnxruntime lacks some functions in double precision.
        solved = moved(solved, device, torch.float32 if for_onnx else solved.game.dtype, with_crowd=False)
        solved.networks = frozen(solved.networks)
        try:
            examples = [_example(solved, *sizes) for sizes in SIZES]
            program = program_of(lambda *given: _control(solved, *given), examples)
            _require_same(solved, program.module())
            contents = as_onnx(program) if for_onnx else _as_pt2(program)
            if for_onnx and find_spec("onnxruntime"):
                _require_same(solved, run_by_onnxruntime(contents))
        except Exception as error:
            raise InputError(_refusal(solved, file.suffix, error)) from error
    _write(contents, file)
    return file


def _control(solved: Solved, t: Tensor, z: Tensor, *crowd: Tensor) -> Tensor:
    game = solved.game
    t, z = torch.zeros_like(t) if game.options.stationary else t.clamp(0, game.horizon), game.space.nearest(z)
    with exact_derivatives():
        if isinstance(solved, ScenarioEquilibrium):
            return solved.control(t, z, solved.crowd_of_sample(*crowd))
        return solved.control(t, z)


def _example(solved: Solved, rows: int, agents: int) -> tuple[Tensor, ...]:
    """Every second state is on a constraining wall, where the control takes another way."""
    game = solved.game
    z = game.sample_initial(rows)
    if walls := game.space.constraining:
        z[::2] = walls.onto(z[::2], torch.randint(len(walls.columns), (len(z[::2]),)))
    crowd = [game.sample_initial(agents)] if isinstance(solved, ScenarioEquilibrium) else []
    return game.rand(rows, 1) * game.horizon, z, *crowd


def _require_same(solved: Solved, exported: Callable[..., Tensor]) -> None:
    """A trace takes for a constant whatever leaves torch, as through numpy. Other inputs show that up."""
    for example in (_example(solved, *sizes) for sizes in _CHECKED_SIZES):
        expected, found = _control(solved, *example), exported(*example)
        size = expected.abs() + solved.networks.scales.control
        if found.shape != expected.shape or not ((found - expected).abs() <= _ROUNDING * size).all():
            raise ValueError("its trace gives other numbers than it does")


def _as_pt2(program: ExportedProgram) -> bytes:
    torch.export.save(program, stream := io.BytesIO())
    return stream.getvalue()


def _refusal(solved: Solved, suffix: str, error: Exception) -> str:
    while isinstance(error.__cause__, Exception):
        error = error.__cause__
    reason = next(iter(str(error).strip().splitlines()), type(error).__name__)
    own = ["your `control_body`"] if "control" in solved.networks.bodies else []
    if solved.game.space.constraining is not None:
        own.append(f"{type(solved.game.original).__name__}.drift, which a constraining wall calls")
    fixes = ["Torch's .pt2 has more operations than ONNX, so try that."] if suffix == ".onnx" else []
    if own:
        fixes.append(
            f"The control includes {' and '.join(own)}: write that with torch's operations alone, and with "
            "torch.where in place of an `if` on a tensor's values."
        )
    fix = " ".join(fixes) or "Try .onnx, or a newer torch."
    return f"The control cannot be exported to {suffix} ({reason:.200}). {fix}"


def _write(contents: bytes, file: Path) -> None:
    try:
        with whole_file(file) as stream:
            stream.write(contents)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Give a path that can be written.") from None


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters remark on their own insides, which a user can do nothing about."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
