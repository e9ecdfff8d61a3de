"""Results that are the same in every row, which a game may return without the rows."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.population import Population

Shape = tuple[int, ...]


class Constants:
    """Gives a constant its rows. Any other result stays the very object that it was, right or wrong.

    Only a σ with two axes can be read in two ways: with n = d rows, a matrix (d, q) looks like a diagonal for
    each row. A call with any other number of rows shows which of the two the method returns.
    """

    def __init__(self, game: Game, device: torch.device, dtype: torch.dtype) -> None:
        options, self._dim, self._device, self._dtype = options_of(game), game.state_dim, device, dtype
        self._noises = {"diffusion": game.noise_dim, "common_diffusion": options.common_noise_dim}
        self._jumps = options.jump_count
        self._is_matrix: dict[str, bool] = {}

    def with_rows(self, method: str, result: Any, function: Callable[..., Any], given: Sequence[Any]) -> Any:
        """`result` is `function(*given)`, the game's method of that name. A number for σ stays a number."""
        n, d, k = given[0].shape[0], self._dim, self._jumps
        if method in self._noises:
            return self._sigma(method, result, function, given)
        if method != "jumps":
            return self._repeated(result, n, (d,) if method == "drift" else ())
        if not isinstance(result, tuple | list) or len(result) != 2:
            return result
        rates, targets = self._repeated(result[0], n, (k,)), self._repeated(result[1], n, (k, d))
        return result if rates is result[0] and targets is result[1] else (rates, targets)

    def _repeated(self, result: Any, n: int, shape: Shape) -> Any:
        """One number may stand for a whole vector."""
        if isinstance(result, Tensor) and result.ndim > len(shape):
            return result
        if isinstance(result, Real) and len(shape) < 2:
            return torch.full((n, *shape), float(result), device=self._device, dtype=self._dtype)
        constant = self._tensor(result)
        if constant is None or constant.shape not in (shape, shape if len(shape) > 1 else ()):
            return result
        return constant.to(self._device, self._dtype).expand(n, *shape).contiguous()

    def _sigma(self, method: str, result: Any, function: Callable[..., Any], given: Sequence[Any]) -> Any:
        if isinstance(result, np.ndarray) and not result.ndim:
            return result.item()
        if isinstance(result, float) or (sigma := self._tensor(result)) is None:
            return result
        n, d = len(given[0]), self._dim
        constant = sigma.shape in ((d,), (d, self._noises[method]))
        if sigma is result and sigma.ndim == 2 and d > 1:
            if n != d and self._is_matrix.setdefault(method, constant) != constant:
                raise InputError(
                    "It returned a constant matrix in one call, and a σ for each row in another, which look "
                    f"alike for {d} rows. Keep to one form: repeat the matrix with .expand(len(z), -1, -1)."
                )
            if constant and method not in self._is_matrix:
                self._is_matrix[method] = self._ignores_rows(function, given)
            constant = constant and self._is_matrix[method]
        return sigma.to(self._device, self._dtype).expand(n, *sigma.shape) if constant else result

    def _ignores_rows(self, function: Callable[..., Any], given: Sequence[Any]) -> bool:
        *tensors, population = given
        with torch.random.fork_rng([self._device] if self._device.type == "cuda" else []), torch.no_grad():
            result = function(*map(_longer, tensors), _OneMoreRow(population, self._dim))
        return len(result) == self._dim

    def _tensor(self, result: Any) -> Tensor | None:
        """A real tensor as it is, or one from an array or from lists."""
        if isinstance(result, Tensor):
            return None if result.is_complex() else result
        array = array_of(result)
        if array is None:
            return None
        return torch.as_tensor(array, dtype=self._dtype, device=self._device)


def array_of(result: Any) -> np.ndarray | None:
    """A new array in double precision, if the result is a real array, or numbers in lists of one length."""
    if not (isinstance(result, np.ndarray | list | tuple) and _holds_numbers(result)):
        return None
    try:
        return np.array(result, dtype=np.float64)
    except ValueError:
        return None


def _holds_numbers(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return all(map(_holds_numbers, x))
    return x.dtype.kind in "biuf" if isinstance(x, np.ndarray) else isinstance(x, Real)


def _longer(x: Tensor) -> Tensor:
    return torch.cat([x, x[:1]])


class _OneMoreRow:
    """A `Population` of n rows, for a call in which the first row comes again at the end."""

    def __init__(self, population: Population, n: int) -> None:
        self._population, self._n = population, n

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._population, name)
        if isinstance(found, Tensor):
            return _longer(found)

        def ask(*args: Any, **kwargs: Any) -> Any:
            answer = found(*map(self._shorter, args), **{key: self._shorter(x) for key, x in kwargs.items()})
            return _longer(answer) if isinstance(answer, Tensor) else _OneMoreRow(answer, self._n)

        return ask

    def _shorter(self, x: Any) -> Any:
        return x[:-1] if isinstance(x, Tensor) and x.shape[:1] == (self._n + 1,) else x
