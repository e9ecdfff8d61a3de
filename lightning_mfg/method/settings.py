"""The solver's settings, and the two recipes that fill them in."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, get_type_hints

from lightning_mfg.method.course import (
    BLOCK,
    CAREFUL_FACTOR,
    DEFAULT_TOLERANCE,
    FEW_DIMENSIONS,
    MOST_ITERATIONS,
    NEARLY_RIGHT,
    Course,
    extended_length,
    first_length,
    in_blocks,
    leaping,
    warm_length,
)
from lightning_mfg.problem.errors import InputError, require_choice, require_count, require_number
from lightning_mfg.problem.extended import details_asked, extensions
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.planner import require_plannable

RECIPES = ("fast", "paper")
OF_FORMAT_1 = "shaped"  # A `network` that only a checkpoint can bring.
DATA_SETTINGS = ("num_particles", "batch_size", "buffer", "group_size", "partners", "substeps")
# Settings that shape nothing in a checkpoint. Any other must stay as it was.
_FREE_AT_RESUME = (
    *("max_steps", "learning_rate", "test_learning_rate", "batch_size", "partners", "inner_steps"),
    *("test_steps", "joint_step", "weak_weight", "pointwise_weight", "slope_weight", "residual_step"),
    *("exploration", "damping", "substeps", "tolerance"),
)


_MOST_EASING, _EASING_SHARE = 250, 0.25
_OF_EXTENDED = {"network": "embedded", "buffer": "weighted", "residual": "mirrored"}


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run but its game and seed. docs/settings.md describes each field.

    In a run to a tolerance, `max_steps` is where the present round ends, and `course` has the rest.
    """

    max_steps: int
    time_steps: int
    # Networks
    network: str
    width: int
    depth: int
    test_functions: int
    test_scale: float
    test_spacing: str
    # Losses
    residual: str
    residual_step: float
    weak_weight: float
    pointwise_weight: float
    slope_weight: float
    exploration: float
    # Steps
    optimizer: str
    learning_rate: float
    test_learning_rate: float
    inner_steps: int
    test_steps: int
    joint_step: bool
    damping: float
    # Particles
    num_particles: int
    batch_size: int
    buffer: str
    group_size: int
    partners: int
    substeps: int
    # When to stop
    tolerance: float | None = None
    course: Course = Course()  # noqa: RUF009
    # What is solved
    objective: str = "game"
    crowd_features: int = 8

    @property
    def length(self) -> int:
        """That of the present round."""
        return self.max_steps - self.course.begin

    @property
    def effort(self) -> int:
        """The iterations behind the solution at this round's end, with a neighbour's."""
        return max(self.max_steps, self.course.inherited)

    @property
    def follows_neighbour(self) -> bool:
        """Whether the round has only to adjust a neighbour's solution."""
        return self.max_steps <= self.course.inherited

    @property
    def refines(self) -> bool:
        """Whether the round starts nearly right: from a neighbour, or from a round with small estimates."""
        estimate = self.course.shortfall * (self.tolerance or DEFAULT_TOLERANCE)
        return self.follows_neighbour or 0 < estimate <= NEARLY_RIGHT

    @property
    def extended(self) -> bool:
        """Whether they are those of an extended game."""
        return self.buffer in ("weighted", "scenarios")

    @property
    def common(self) -> bool:
        """Whether they are those of a game with common noise."""
        return self.buffer == "scenarios"

    @property
    def planner(self) -> bool:
        return self.objective == "planner"

    def first_length(self, dim: int) -> int:
        """That of a run to this tolerance, from nothing."""
        return extended_length(self.tolerance) if self.extended else first_length(self.tolerance, dim)

    def ease(self, iteration: int, stationary: bool) -> float:
        """Falls from 1 to 0 while a run from nothing is eased into a stationary game, in whole blocks."""
        blocks = min(_MOST_EASING, int(_EASING_SHARE * self.length)) // BLOCK
        easing = stationary and blocks and not (self.course.begin or self.course.inherited)
        return max(0.0, 1 - iteration / (blocks * BLOCK)) if easing else 0.0

    def done(self, iteration: int) -> float:
        """The share of the round that lies before this iteration."""
        return (iteration - self.course.begin) / self.length

    def ends_at(self, iterations: int) -> bool:
        """Whether a run that has done so many is finished."""
        return iterations >= self.max_steps and (not self.course.cap or bool(self.course.outcome))

    def __post_init__(self) -> None:
        counts = {
            "max_steps": 1,
            "time_steps": 2,
            "width": 1,
            "depth": 1,
            "test_functions": 1,
            "inner_steps": 1,
        }
        counts |= {"test_steps": 1, "num_particles": 2, "batch_size": 2, "group_size": 2, "partners": 1}
        counts |= {"substeps": 1, "crowd_features": 0}
        for name, least in counts.items():
            require_count(flag(name), getattr(self, name), least)
        for name in ("test_scale", "residual_step", "learning_rate", "test_learning_rate"):
            require_number(flag(name), getattr(self, name), above=0)
        _require_tolerance(self.tolerance)
        for name in ("weak_weight", "pointwise_weight", "slope_weight", "exploration", "damping"):
            require_number(flag(name), getattr(self, name), least=0)
        for name, choices in CHOICES.items():
            if (name, value := getattr(self, name)) != ("network", OF_FORMAT_1):
                require_choice(flag(name), value, choices)
        for name in ("batch_size", "group_size"):
            if getattr(self, name) % 2:
                raise InputError(f"{flag(name)} is {getattr(self, name)}: it is halved, so make it even.")
        if self.batch_size > self.num_particles:
            raise InputError(
                f"data.batch_size is {self.batch_size}, more than the buffer's {self.num_particles} "
                "particles: lower it, or raise data.num_particles."
            )
        if self.weak_weight == self.pointwise_weight == 0:
            raise InputError("model.weak_weight and model.pointwise_weight are both 0: raise one of them.")


CHOICES: dict[str, tuple[object, ...]] = {
    "network": ("structured", "plain", "embedded"),
    "test_spacing": ("even", "printed"),
    "residual": ("mirrored", "euler"),
    "optimizer": ("soap", "adam", "rmsprop"),
    "joint_step": (True, False),
    "buffer": ("relay", "scattered", "weighted", "scenarios"),
    "objective": ("game", "planner"),
}


# The settings that a user can give.
TYPES: dict[str, type] = get_type_hints(Settings) | {"tolerance": float}
del TYPES["course"]


def _require_tolerance(tolerance: object) -> None:
    if tolerance is not None and require_number("model.tolerance", tolerance, above=0) >= 1:
        raise InputError(f"model.tolerance is {tolerance}: it is a relative error, so write 1% as 0.01.")


def as_count(value: Any) -> Any:
    """1e3 is a float to Python and YAML, and a count to the user. Anything else stays as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def flag(name: str) -> str:
    """A setting's key in a config."""
    return f"{'trainer' if name == 'max_steps' else 'data' if name in DATA_SETTINGS else 'model'}.{name}"


def resolve(
    recipe: str,
    game: Game,
    *,
    precision: str = "32-true",
    gpu: bool = False,
    inherited: int = 0,
    **given: Any,
) -> Settings:
    """The recipe's settings for a game of these dimensions. Those given, and not None, override them.

    With `gpu` they are sized for one. `inherited` is that of `Course`.
    """
    require_choice("model.recipe", recipe, RECIPES)
    given = {name: value for name, value in given.items() if value is not None}
    _require_tolerance(tolerance := given.get("tolerance"))
    if "max_steps" in given:
        require_count(flag("max_steps"), given["max_steps"], 1)
    base = _base(recipe, game, precision, given)
    end, cap, dim = given.pop("max_steps", None), 0, max(game.state_dim, game.control_dim)
    if gpu and base.buffer == "relay" and dim <= _GPU_IDLE_UP_TO:
        base = replace(base, batch_size=_GPU_BATCHES * base.batch_size)
    if tolerance or (end is None and recipe == "fast"):
        cap = end or (MOST_ITERATIONS if tolerance else base.max_steps)
        # An extended game has no least squares, which shorten a round in few dimensions.
        warm = warm_length(inherited, FEW_DIMENSIONS + 1 if base.extended else dim)
        end = min(cap, warm if inherited else replace(base, tolerance=tolerance).first_length(dim))
    end = end or base.max_steps
    course = Course(cap=cap, inherited=inherited, leaps_until=0 if base.extended else leaping(end))
    base = fitted_to_length(replace(base, max_steps=end, course=course), dim)
    if cap and course.leaps_until == end and dim <= FEW_DIMENSIONS and base.buffer == "relay":
        base = replace(base, group_size=_WARM_GROUP if inherited else _SHORT_GROUP)
    if "num_particles" in given and "batch_size" not in given:
        particles = require_count("data.num_particles", given["num_particles"], 2)
        largest = min(base.batch_size, particles) if recipe == "fast" else particles // 10
        given["batch_size"] = max(2, largest // 2 * 2)
    # Nearly all of the printed test functions are so rapid that they are noise, which a large batch averages.
    settings = replace(base, **given)
    noisy = settings.batch_size < base.batch_size and "test_spacing" not in given
    return replace(settings, test_spacing="even") if noisy else settings


def _base(recipe: str, game: Game, precision: str, given: Mapping[str, Any]) -> Settings:
    """The recipe's own settings. An extended game is refused those that it cannot have."""
    asked = any(given.get(name) == _OF_EXTENDED[name] for name in ("network", "buffer"))
    planner, common = given.get("objective") == "planner", options_of(game).common_noise_dim > 0
    if planner:
        require_plannable(game)
    if common and options_of(game).stationary and options_of(game).absorbs:
        raise InputError(
            "Common noise is not supported in a game with an absorbing wall and no horizon, where newcomers "
            "replace those who leave: give a horizon, or make the exit a jump back to the start."
        )
    if given.get("buffer") == "scenarios" and not common:
        raise InputError("data.buffer is scenarios, which is for a game with common noise: leave it out.")
    uses = extensions(game) + ["a planner"] * planner
    if not (uses := uses or ["the embedded networks or the weighted buffer"] * asked):
        return _fast(game, precision) if recipe == "fast" else _paper(game)
    refused = [("model.recipe", recipe, "fast")]
    own = _OF_EXTENDED | ({"buffer": "scenarios"} if common else {})
    refused += [(flag(name), given.get(name, needed), needed) for name, needed in own.items()]
    for key, chosen, needed in refused:
        if chosen != needed:
            raise InputError(
                f"{key} is {chosen}, which does not support a game with {' and '.join(uses)}: leave it out."
            )
    return _in_scenarios(game) if common else _extended(game, planner)


def without_neighbour(settings: Settings, dim: int) -> Settings:
    """Those of a run that turns out to start from nothing."""
    cap = settings.course.cap
    end = min(cap, settings.first_length(dim)) if cap else settings.max_steps
    return replace(
        settings,
        max_steps=end,
        course=Course(cap=cap, leaps_until=leaping(end) if settings.course.leaps_until else 0),
    )


def with_careful_start(settings: Settings, longer: bool) -> Settings:
    """Those of a run from nothing that finds its game unstable, before its first iteration."""
    course, end = replace(settings.course, leaps_until=0), settings.max_steps
    if course.cap and longer:
        end = min(course.cap, in_blocks(CAREFUL_FACTOR * end))
    return replace(settings, max_steps=end, course=course)


def with_default_length(settings: Settings, dim: int) -> Settings:
    """Those of a run from nothing whose control moves σ. In a shorter first round it can run away."""
    course = settings.course
    end = max(settings.max_steps, min(course.cap, first_length(None, dim)))
    return replace(
        settings, max_steps=end, course=replace(course, leaps_until=course.leaps_until and leaping(end))
    )


def merged(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """What the user gave to a run and to its resume. A fixed length is no cap for a new tolerance."""
    released = "tolerance" in now and "tolerance" not in earlier
    return {name: x for name, x in earlier.items() if name != "max_steps" or not released} | dict(now)


def continued(
    before: Settings, recipe: str, game: Game, precisions: tuple[str, str], given: Mapping[str, Any]
) -> Settings:
    """The settings of a run that goes on from one with those `before`, in the second of the `precisions`."""
    for name, value in given.items():
        if name not in _FREE_AT_RESUME:
            require_unchanged(flag(name), value, getattr(before, name))
    # What the recipe fits to the precision follows a change of precision.
    old, new = (asdict(resolve(recipe, game, precision=precision)) for precision in precisions)
    refitted = {name: new[name] for name in _FREE_AT_RESUME if new[name] != old[name] and not before.extended}
    settings, course = replace(before, **{**refitted, **given}), before.course
    if not settings.tolerance and "max_steps" not in given:
        return settings
    cap = given.get("max_steps", MOST_ITERATIONS) if settings.tolerance else 0
    if (cap, settings.tolerance) != (course.cap, before.tolerance):
        course = replace(course, cap=cap, shortfall=0.0, outcome="")
    end = min(cap, before.max_steps) if cap else settings.max_steps
    return replace(settings, max_steps=end, course=replace(course, begin=min(course.begin, end - 1)))


def require_fit_for_new_run(settings: Settings) -> None:
    if settings.network == OF_FORMAT_1:
        raise InputError(
            f"model.network is {OF_FORMAT_1}, which only opens the checkpoints of version 0.1.0: leave it "
            "out, and a new run gets the structured networks that replaced it."
        )


def require_unchanged(key: str, value: object, was: object) -> None:
    if value != was:
        raise InputError(
            f"{key} is {value}, but the checkpoint's is {was}, and a run cannot change it: "
            "leave it out, or start a new run without the checkpoint."
        )


# The largest dimension that a row serves; the most iterations by default, batch, group, groups in the buffer
# of a long run, and partners.
_SIZES = (
    (1, 3000, 256, 16, 256, 128),
    (8, 3000, 256, 16, 256, 32),
    (64, 3200, 256, 8, 64, 32),
    (200, 3000, 128, 8, 32, 32),
    (2000, 2200, 64, 8, 8, 32),
    (math.inf, 2200, 64, 2, 8, 32),
)
# Up to this dimension a GPU spends an iteration on starting its kernels, so a larger batch is nearly free.
_GPU_IDLE_UP_TO, _GPU_BATCHES = 2000, 4
# For an extended game: the most continuous components that a row serves; the particles of the front, of each
# time, and of a stationary crowd; and the batch.
_EXTENDED_SIZES = (
    (0, 16, 16, 16, 256),
    (1, 512, 2048, 8192, 256),
    (8, 1024, 4096, 16384, 512),
    (64, 512, 512, 8192, 256),
    (512, 256, 256, 2048, 128),
    (math.inf, 64, 64, 256, 64),
)
# With common noise: the most continuous components that a row serves, a scenario's agents, and the batch.
_SCENARIO_SIZES = ((8, 64, 512), (64, 32, 256), (512, 8, 384), (math.inf, 8, 64))
ROWS_PER_SCENARIO = 8
_MOST_EXTENDED, _PER_SECTOR = 4000, 4
_FEWEST_GROUPS, _RENEWALS = 64, 6
# A short first round has few groups to average the crowd over, and its leaps make large ones cheap.
_SHORT_GROUP, _WARM_GROUP = 32, 64


def _sizes(dim: int) -> tuple[int, ...]:
    return next(row[1:] for row in _SIZES if dim <= row[0])


def fitted_to_length(settings: Settings, dim: int) -> Settings:
    """With as many particles as its round can use, if that is more."""
    if settings.buffer != "relay":
        return settings
    # The buffer gets one new group an iteration. A short round would end with an old crowd still in there.
    groups = _sizes(dim)[3]
    while groups > _FEWEST_GROUPS and groups * _RENEWALS > settings.length:
        groups //= 2
    return replace(settings, num_particles=max(settings.num_particles, 101 * _sizes(dim)[2] * groups))


def _fast(game: Game, precision: str) -> Settings:
    """Those of the shortest round, but for `max_steps`."""
    max_steps, batch_size, group_size, groups, partners = _sizes(max(game.state_dim, game.control_dim))
    return Settings(
        max_steps=max_steps,
        time_steps=100,
        network="structured",
        width=64,
        depth=3,
        test_functions=128,
        test_scale=10.0,
        test_spacing="even",
        residual="mirrored",
        # The residual divides rounding errors by its step.
        residual_step={"16-mixed": 1.0, "bf16-mixed": 2.0}.get(precision, 0.125),
        weak_weight=0.1,
        pointwise_weight=1.0,
        slope_weight=0.5,
        exploration=0.4,
        optimizer="soap",
        learning_rate=2.5e-2,
        test_learning_rate=4e-3,
        inner_steps=1,
        test_steps=1,
        joint_step=True,
        damping=1.0,
        num_particles=101 * group_size * min(groups, _FEWEST_GROUPS),
        batch_size=batch_size,
        buffer="relay",
        group_size=group_size,
        partners=partners,
        substeps=1,
    )


def _extended(game: Game, planner: bool = False) -> Settings:
    """The fast recipe for an extended game. Its value is never in half precision, so its step stays short."""
    options = options_of(game)
    dim, sectors = game.state_dim - len(options.discrete), math.prod(options.discrete.values())
    front, at_each_time, at_one_time, batch_size = next(row[1:] for row in _EXTENDED_SIZES if dim <= row[0])
    steps = 50 if options.stationary else 100
    if options.stationary and dim == 1 and options.jump_count:  # Such a crowd is noisy, and slow to mix.
        front, steps = 2 * front, 2 * steps
    if options.stationary and 1 < dim <= FEW_DIMENSIONS and "population.density" in details_asked(game):
        front, at_one_time = 4 * front, 4 * at_one_time
    if planner and dim == 1 and "population.density" in details_asked(game):  # The toll doubles its blur.
        front, at_each_time, at_one_time = 2 * front, 8 * at_each_time, 2 * at_one_time
    front = max(front, _PER_SECTOR * sectors)
    particles = max(front, at_one_time) if options.stationary else 101 * max(front, at_each_time)
    return replace(
        _fast(game, "32-true"),
        **_OF_EXTENDED,  # type: ignore[arg-type]
        max_steps=_MOST_EXTENDED,
        time_steps=steps,
        num_particles=max(particles, batch_size),
        batch_size=batch_size,
        group_size=front,
        partners=32,
    )


def _in_scenarios(game: Game) -> Settings:
    """The fast recipe with common noise. A group is the agents of one scenario."""
    options = options_of(game)
    dim, sectors = game.state_dim - len(options.discrete), math.prod(options.discrete.values())
    agents, batch_size = next(row[1:] for row in _SCENARIO_SIZES if dim <= row[0])
    agents *= 4 if details_asked(game) else 2 if options.parts or options.jump_count else 1
    agents = max(agents, 2 ** math.ceil(math.log2(_PER_SECTOR * sectors)))
    return replace(
        _extended(game),
        buffer="scenarios",
        time_steps=50,
        residual_step=0.25,
        num_particles=agents * batch_size // ROWS_PER_SCENARIO,
        batch_size=batch_size,
        group_size=agents,
    )


def _paper(game: Game) -> Settings:
    rate = 3 / math.sqrt(game.state_dim)
    return Settings(
        max_steps=9000,
        time_steps=100,
        network="plain",
        width=104 if game.state_dim <= 2 else 1008,
        depth=6,
        test_functions=1200,
        test_scale=10.0,
        test_spacing="printed",
        residual="euler",
        residual_step=1.0,
        weak_weight=1.0,
        pointwise_weight=0.0,
        slope_weight=0.0,
        exploration=0.0,
        optimizer="rmsprop",
        learning_rate=rate * 1e-3,
        test_learning_rate=rate * 1e-2,
        inner_steps=2,
        test_steps=1,
        joint_step=False,
        damping=0.0,
        num_particles=1_024_000,
        batch_size=102_400,
        buffer="scattered",
        group_size=2,
        partners=32,
        substeps=1,
    )
