"""The solver's speed, as ratios of measurements that are taken one after the other on the CPU."""

import contextlib
import io
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from lightning_mfg.api import solve, sweep
from lightning_mfg.benchmark.cases import CASES
from lightning_mfg.benchmark.runs import hardware
from lightning_mfg.games import LQ2
from lightning_mfg.method.iteration import PolicyIteration, iterate, make_buffer, train
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import denormals_flushed
from lightning_mfg.training.peak_memory import peak_megabytes

_WARM_UP, _TIMED, _TURN, _FIXED = 32, 40, 2, 1000


def measure_speed() -> dict[str, Any]:
    figures: dict[str, float] = {}
    parts = {"FLOPs": _flops, "operations": _operations, "Lightning": _overhead, "neighbours": _neighbours}
    parts |= {"sizes": _scaling, "ranks": _ranks}
    for title, part in parts.items():
        print(f"Measuring speed: {title} …", flush=True)
        figures |= part()
    return {"hardware": hardware(torch.get_num_threads()), "figures": figures}


def _method(
    game: Game, recipe: str = "fast", device: str = "cpu", ranks: Ranks = ALONE, **given: Any
) -> PolicyIteration:
    torch.manual_seed(0)
    settings = resolve(recipe, game, **given)
    networks = Networks(game, settings).to(device)
    torch.manual_seed(ranks.rank)
    method = PolicyIteration(networks, make_buffer(PlacedGame(game, device), settings, ranks))
    method.start()
    return method


def count_flops(game: Game, recipe: str, iterations: int) -> float:
    """Those of a whole run's training, or of its first round's, from its first iterations."""
    # On `meta` no size is too large to count. The fast recipe is small, and its survey needs real numbers.
    method = _method(game, recipe, "meta" if recipe == "paper" else "cpu", max_steps=iterations)
    with FlopCounterMode(display=False) as counter:
        # Its tally by module fails under `autograd.grad` where a module takes a weight as its input.
        counter.mod_tracker.__exit__()
        train(method)
    return counter.get_total_flops() / iterations * resolve(recipe, game).max_steps


def _flops() -> dict[str, float]:
    figures = {}
    for case in (CASES["lq2"], CASES["lq2_d1000"]):
        game = case.build()
        ratio = count_flops(game, "paper", 1) / count_flops(game, "fast", 20)
        figures[f"FLOPs of the published settings over the default's; {case.title}"] = ratio
    return figures


class _Operations(TorchDispatchMode):
    """Counts those that compute: on a GPU, each is at least one launch."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.namespace == "aten" and not func.is_view and "_unsafe_view" not in func.name()
        return func(*args, **(kwargs or {}))


def _operations() -> dict[str, float]:
    method, counts = _method(CASES["lq2"].build(), max_steps=200), []
    with _Operations() as operations:
        train(method, lambda _: counts.append(operations.count))
    return {"Operations in an iteration, LQ-2 at d = 1": (counts[-2] - counts[-52]) / 50}


def _neighbours() -> dict[str, float]:
    def timed(
        call: Callable[..., Any], *arguments: Any, report: bool = False, **more: Any
    ) -> tuple[Any, float]:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            start, trainer = time.perf_counter(), {"accelerator": "cpu"}
            found = call(*arguments, log_dir=folder, model={"report": report}, trainer=trainer, **more)
            return found, time.perf_counter() - start

    first, cold = timed(solve, LQ2())
    drawn, reported = timed(solve, LQ2(), report=True)
    near = timed(solve, LQ2(volatility=0.55), start=first)[0].metrics
    swept = timed(sweep, lambda volatility: LQ2(volatility=volatility), [0.5 * 1.1**k for k in range(10)])[1]
    last, later = timed(solve, LQ2(volatility=0.55))
    far, cold = last.metrics, (cold + later) / 2  # On either side of the sweep, against the machine's drift.
    return {
        "Time of a default run with its report over that up to its verdict, LQ-2 at d = 1": reported
        / drawn.metrics["seconds"],
        "Iterations from a neighbour over those from nothing, after 10% more volatility": near["iterations"]
        / far["iterations"],
        "The same, for the error of the control": near["control_error"] / far["control_error"],
        "Time of a sweep over ten volatilities, 10% apart, over one run's": swept / cold,
    }


class _Stopwatch(Callback):
    """Times a fit and a bare loop by turns, an epoch each, so that the machine's drift hits both."""

    def on_fit_start(self, *_: Any) -> None:
        self.start = time.perf_counter()
        self.method = method = _method(CASES["lq2"].build(), max_steps=_FIXED)
        self.optimizers = make_optimizers(method.networks, method.settings)
        self.schedules = make_schedules(self.optimizers, method.networks, method.settings)
        self.bare = time.perf_counter() - self.start

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:
        start = time.perf_counter()
        with denormals_flushed():
            while self.method.iteration < trainer.global_step:
                iterate(self.method, self.optimizers)
                for schedule in self.schedules:
                    schedule.step()
        self.bare += time.perf_counter() - start

    def on_fit_end(self, *_: Any) -> None:
        self.fit = time.perf_counter() - self.start - self.bare


def _overhead() -> dict[str, float]:
    game, watch = CASES["lq2"].build(), _Stopwatch()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        trainer = {"callbacks": [watch], "accelerator": "cpu"}
        seconds = solve(
            game, max_steps=_FIXED, log_dir=folder, model={"report": False}, trainer=trainer
        ).metrics["seconds"]
    return {
        "Time of a fit, with logging, validation and checkpoints, over a bare loop's": watch.fit / watch.bare,
        "Time with the final scores and the verdict, over that of the fit": (seconds - watch.bare)
        / watch.fit,
    }


@dataclass(frozen=True)
class _CountingRanks(Ranks):
    sizes: list[int] = field(default_factory=list)

    def mean(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        self.sizes.append(sum(x.numel() for x in tensors) * max(x.element_size() for x in tensors))
        return super().mean(tensors)


def _probe(_: int, threads: int, folder: str, dim: int, given: dict[str, Any]) -> None:
    torch.set_num_threads(threads)
    before, ranks = peak_megabytes(torch.device("cpu"), ALONE), _CountingRanks()
    game = LQ2(dim)
    method, stamps = _method(game, ranks=ranks, max_steps=_WARM_UP + _TIMED, **given), []
    with denormals_flushed():
        train(method, lambda _: stamps.append((time.perf_counter(), sum(ranks.sizes))))
    seconds, sent = (
        statistics.median(b - a for a, b in pairwise(x)) for x in zip(*stamps[_WARM_UP:], strict=True)
    )
    memory = peak_megabytes(torch.device("cpu"), ALONE) - before
    torch.save({"seconds": seconds, "bytes": sent, "memory": memory}, Path(folder) / "result")


def _iteration(dim: int, **given: Any) -> dict[str, float]:
    """LQ-2's median iteration in a fresh process: its seconds, the bytes averaged, and the memory taken."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_probe, (torch.get_num_threads(), folder, dim, given))
        return torch.load(Path(folder) / "result", weights_only=True)


def _scaling() -> dict[str, float]:
    settings = resolve("fast", CASES["lq2_d1000"].build())
    sizes = {name: getattr(settings, name) for name in ("num_particles", "batch_size", "group_size")}
    small, large = _iteration(300, **sizes), _iteration(3000, **sizes)
    roomy = _iteration(300, **sizes | {"num_particles": 10 * settings.num_particles})
    return {
        "Time per iteration at d = 3,000 over d = 300, same sizes": large["seconds"] / small["seconds"],
        "Memory at d = 3,000 over d = 300, same sizes, less the interpreter's": large["memory"]
        / small["memory"],
        "Time per iteration with ten times the buffer, d = 300": roomy["seconds"] / small["seconds"],
    }


def _by_turns(rank: int, folder: str) -> None:
    """Rank 0 iterates alone, and then both do, by turns, so that the machine's drift hits both."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (Path(folder) / "meeting").as_uri(), rank=rank, world_size=2)
    sizes: dict[str, Any] = {"max_steps": _FIXED, "batch_size": 8192, "group_size": 64}
    methods = [_method(LQ2(), ranks=ranks, **sizes) for ranks in (ALONE, Ranks(rank, 2))]
    optimizers, ratios = [make_optimizers(x.networks, x.settings) for x in methods], []
    with denormals_flushed():
        for _ in range(_TIMED):
            seconds = []
            for method, own in zip(methods, optimizers, strict=True):
                dist.barrier()
                start = time.perf_counter()
                for _ in range(_TURN * (rank < method.ranks.size)):
                    iterate(method, own)
                seconds.append(time.perf_counter() - start)
            ratios.append(seconds[0] / seconds[1])
    if rank == 0:
        torch.save(statistics.median(ratios), Path(folder) / "result")
    dist.destroy_process_group()


def _ranks() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_by_turns, (folder,), 2)
        ratio = torch.load(Path(folder) / "result", weights_only=True)
    return {
        "Throughput of two ranks over one's; one thread each, batch 8,192, d = 1": ratio,
        "Bytes that each rank puts into all-reduces per iteration, d = 1": _iteration(1)["bytes"],
        "Bytes that each rank puts into all-reduces per iteration, d = 1000": _iteration(1000)["bytes"],
    }
