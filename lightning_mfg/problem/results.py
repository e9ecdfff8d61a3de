"""One call of a game's method, with its exceptions explained and the form of its result checked."""

import inspect
import traceback
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.constants import array_of
from lightning_mfg.problem.errors import InputError, raised_in
from lightning_mfg.problem.placed import PlacedGame

# What torch says when Python wants one number from a tensor, and when numpy wants one with a gradient.
_ONE_NUMBER = ("converted to Scalar", "converted to Python scalar", "more than one value is ambiguous")
_NUMPY = "numpy() on Tensor that requires grad"


def title(game: PlacedGame, method: str) -> str:
    return f"{type(game.original).__name__}.{method}"


def call(game: PlacedGame, method: str, **arguments: Any) -> Any:
    """What the method returns, with a constant repeated for each row."""
    result = as_returned(game, method, arguments)
    if "population" not in arguments:
        return result
    try:
        return game.with_rows(method, result, list(arguments.values()))
    except InputError as error:
        raise InputError(f"{title(game, method)}: {error}") from error


def as_returned(game: PlacedGame, method: str, arguments: dict[str, Any]) -> Any:
    """The method gets copies of the tensors, and must leave them alone."""
    function, name = getattr(game.user_game, method), title(game, method)
    try:
        inspect.signature(function).bind(*arguments.values())
    except TypeError:
        raise InputError(
            f"{name} cannot be called with ({', '.join(arguments)}): "
            f"define it as def {method}({', '.join(['self', *arguments])})."
        ) from None
    given = {key: x.clone() if isinstance(x, Tensor) else x for key, x in arguments.items()}
    versions = {key: x._version for key, x in given.items() if isinstance(x, Tensor)}
    try:
        with game.context():
            result = game.apply(function, *given.values())
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        _explain(error, name, function, given)
        raise
    for key, version in versions.items():
        if given[key]._version != version:
            raise InputError(
                f"{name} changed {key} in place, expected it unchanged: the solver still needs it. "
                f"Write {key} = {key} + ... for {key} += ..., or work on {key}.clone()."
            )
    return result


def require_tensor(
    name: str, result: Any, shapes: list[tuple[int, ...]], meaning: str, constant: str = ""
) -> Tensor:
    """A real tensor of one of the shapes. `constant` names what the method might have returned instead."""
    expected = " or ".join(map(str, shapes))
    meaning += f", or a constant: {constant}" if constant else ""
    if constant and (array := array_of(result)) is not None and array.shape[:1] != shapes[0][:1]:
        result = torch.from_numpy(array)  # It was meant as a constant, and its shape is at fault.
    if not isinstance(result, Tensor):
        kind = "None" if result is None else f"a {type(result).__name__}"
        if result is None:
            fix = "Add the missing return."
        elif type(result).__module__ == "numpy":
            kind, fix = f"a numpy {type(result).__name__}", "Compute it with torch, not numpy."
        elif isinstance(result, Real):
            fix = f"Use torch.full(shape, {float(result)}), with as many rows as were given."
        else:
            fix = "Build it with torch.stack or torch.cat."
        raise InputError(f"{name} returned {kind}, expected a tensor of shape {expected}: {meaning}. {fix}")
    if result.is_complex():
        raise InputError(f"{name} returned {result.dtype}, expected real numbers. Take .real or .abs().")
    if tuple(result.shape) not in shapes:
        fix = _reshaping(tuple(result.shape), shapes)
        raise InputError(
            f"{name} returned shape {tuple(result.shape)}, expected {expected}: {meaning}. {fix}"
        )
    return result


def require_finite(name: str, result: Tensor, fix: str, where: str = "") -> None:
    if not result.isfinite().all():
        bad = result[~result.isfinite()][0].item()
        raise InputError(f"{name} returned {bad}{where}, expected finite numbers. {fix}")


def require_diffusion(game: PlacedGame, sigma: Any, n: int) -> Tensor:
    """σ in one of its four forms, and one that suits `noise_dim`."""
    name, d, q = title(game, "diffusion"), game.state_dim, game.original.noise_dim
    sigma = _require_form(name, sigma, (n, d, q), "σ", "noise_dim")
    if sigma.ndim < 3 and q != d and sigma.any():
        fix = f"a matrix {(n, d, q)} or a constant one {(d, q)}" if q else "0"
        raise InputError(
            f"{name} returned {_form(sigma)}, which gives each of the {d} components its own noise; expected "
            f"{fix}, since noise_dim is {q}. Return that, or leave noise_dim out."
        )
    return sigma


def require_common_diffusion(game: PlacedGame, sigma: Any, n: int) -> Tensor:
    """The same for σ₀ and `common_noise_dim`. A single common noise needs no matrix."""
    name, d, q = title(game, "common_diffusion"), game.state_dim, game.options.common_noise_dim
    if isinstance(sigma, Tensor) and sigma.shape == (n, q) and q not in (1, d):
        raise InputError(
            f"{name} returned shape {(n, q)}, expected a matrix {(n, d, q)}: what each of the {q} common "
            "noises does to each component of the state. Add the state's axis, as in sigma[:, None, :]."
        )
    sigma = _require_form(name, sigma, (n, d, q), "σ₀", "common_noise_dim")
    if sigma.ndim < 3 and q not in (1, d) and sigma.any():
        each = f", or common_noise_dim={d} for one in each component" if d > 1 else ""
        raise InputError(
            f"{name} returned {_form(sigma)}, which does not say what each of the {q} common noises does; "
            f"expected a matrix {(n, d, q)} or a constant one {(d, q)}. Return that, or pass "
            f"common_noise_dim=1 for a single one{each}."
        )
    return sigma


def _require_form(name: str, sigma: Any, matrix: tuple[int, int, int], symbol: str, count: str) -> Tensor:
    """A number, (n, 1), (n, d) or the matrix, whose last size is the game's argument `count`."""
    if isinstance(sigma, Real):
        return torch.tensor(float(sigma), dtype=torch.float64)
    if isinstance(sigma, Tensor) and not sigma.ndim and not sigma.is_complex():
        return sigma
    n, d, q = matrix
    shape = tuple(getattr(sigma if isinstance(sigma, Tensor) else array_of(sigma), "shape", ()))
    shapes = list(dict.fromkeys([(n, 1), (n, d), matrix]))
    if shape not in shapes and shape[:-1] in ((n, d), (d,)) and shape[-1] != q:
        raise InputError(
            f"{name} returned shape {shape}, expected {(*shape[:-1], q)}: one column per Brownian "
            f"motion. Pass {count}={shape[-1]} to super().__init__."
        )
    if shape not in shapes and shape == (q, d):
        raise InputError(
            f"{name} returned shape {shape}, expected {(d, q)}: a row for each component of the state, and a "
            "column for each Brownian motion. Transpose it."
        )
    return require_tensor(name, sigma, shapes, f"{symbol} for each row", f"a number, {(d,)} or {(d, q)}")


def _form(sigma: Tensor) -> str:
    if not sigma.ndim:
        return f"the number {sigma.item():g}"
    return f"shape {tuple(sigma.shape)}" if sigma.stride(0) else "a constant diagonal"


def _reshaping(got: tuple[int, ...], shapes: list[tuple[int, ...]]) -> str:
    n = shapes[0][0]
    if got[:2] == (n, n) or (len(got) == 3 and got[0] == got[1] == n):
        return (
            "An (n,) met an (n, 1), such as t, or z or u with one component, and broadcast: use [:, 0] or "
            "[:, None] to make them alike."
        )
    if not got:
        return "Is a dim= missing? Reduce over the last axis only, as in .sum(dim=-1)."
    if shapes == [(*got[:1], 1, *got[1:])] and len(got) == 2:
        return "Keep the axis of the single kind of jump: use [:, None]."
    if got[0] == n and shapes == [(n,)]:
        return "Sum over the last axis, or use .squeeze(-1)."
    if got == (n,):
        return "Keep the last axis: use [:, None], keepdim=True, or torch.stack([...], dim=-1)."
    if got[::-1] in shapes:
        return "Put the rows first: stack with dim=-1."
    if got[0] == n:
        return "Check state_dim and control_dim, and join components with torch.cat([...], dim=-1)."
    if any(got in (shape[1:], (1, *shape[1:])) for shape in shapes if len(shape) > 1):
        return "Give one for each of the n rows: repeat it with .expand(n, ...)."
    if len(got) == 1 and len(shapes[0]) > 1:
        return "Check its length."
    return "Keep the first axis, one entry per row, and reduce or join with dim=-1."


def _explain(error: Exception, name: str, function: Any, given: dict[str, Any]) -> None:
    """Raise an `InputError` for the two slips that torch reports obscurely; add a note to all others."""
    source = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    if _NUMPY in str(error):
        raise InputError(
            f"{name} passed its input to numpy{place}, expected torch throughout: no gradient passes "
            "through numpy. Use torch's function of the same name. If the input met a numpy array, as in "
            "z @ self.A, make that a tensor: torch.tensor(A)."
        ) from error
    if "t" in given and any(words in str(error) for words in _ONE_NUMBER):
        try:  # If one time for all rows mends it, t was the cause.
            function(*(given | {"t": given["t"][:1]}).values())
            mended = True
        except Exception as second:
            mended = not any(words in str(second) for words in _ONE_NUMBER)
        if mended:
            raise InputError(
                f"{name} treats t as one number{place}, but t has shape {tuple(given['t'].shape)}: one time "
                "per row. Use torch.where for if, and torch's functions for those of math."
            ) from error
    error.add_note(f"{raised_in(name, given)} to check the game.")
