"""The words and numbers of a page: the game, the verdict and the metrics."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from lightning_mfg.evaluation.verdict import Check, advice, checks_in
from lightning_mfg.games.published import published_row
from lightning_mfg.method.keywords import as_keywords
from lightning_mfg.problem.game import Game, arguments_of, options_of
from lightning_mfg.report.glossary import explained
from lightning_mfg.report.markup import Html, table, tag
from lightning_mfg.report.series import drawable, mean_and_sd
from lightning_mfg.report.style import shortened

Metrics = Mapping[str, Any]
HEADLINES = {
    "cost": "Cost",
    "re1": "RE1",
    "re_inf": "RE∞",
    "rc": "RC",
    "control_error": "Control error",
    "mean_error": "Mean error",
    "mixing_time": "Mixing time",
    "iterations": "Iterations",
    "seconds": "Seconds",
}
_PLANNER = (
    "This is the control that is best for all together, not the game's equilibrium. The cost is the cost to "
    "all, and the value is what one more agent adds to it."
)
_NOT_ESTIMATED = (
    "This verdict is that of version 0.1.0, whose checks a wrong control can pass. `lightning-mfg validate` "
    "estimates the errors and finds their cause, and in Python so does `solve(game, ckpt_path=...)`."
)
_MOST_NAMES = 50
_NONE_IS = r"(?:(?<=\. )|(?<=  ))None is\b"  # As a docstring describes an argument's default.
_FLAG = r"--[\w.]*\w"
TONES = {True: "pass", False: "fail", None: "open"}
WORDS = {True: "Converged", False: "Not converged", None: "No verdict"}


def number(value: Any, digits: int = 3) -> str:
    """A figure of `metrics.json`, where null stands for one that was not finite."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "not finite"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or 10**digits <= abs(value) < 1e6:
        return f"{value:,.0f}".replace("-", "−")
    text = f"{value:.{digits - 1}e}" if 0 < abs(value) < 0.01 else f"{value:.{digits}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def subject(game: Game, metrics: Metrics) -> str:
    """What was solved, for a title."""
    return type(game).__name__ + ", the planner's optimum" * is_planner(metrics)


def is_planner(metrics: Metrics) -> bool:
    return metrics.get("objective") == "planner"


def headlines(metrics: Metrics) -> dict[str, str]:
    return HEADLINES | ({"cost": "Cost to all"} if is_planner(metrics) else {})


def header(game: Game, metrics: Metrics, extra: str = "") -> Html:
    sizes = f"State dimension {game.state_dim:,} · control dimension {game.control_dim:,}"
    options = options_of(game)
    sizes += " · no horizon" if options.stationary else f" · horizon {game.horizon:g}"
    sizes += f" · discount {options.discount:g}" if options.discount else ""
    sizes += " · long-run average cost" if options.ergodic else ""
    sizes += f" · common noise dimension {options.common_noise_dim:,}" if options.common_noise_dim else ""
    notes = [tag("p", _PLANNER)] * is_planner(metrics)
    return tag("header", tag("h1", subject(game, metrics)), tag("p", sizes + extra, class_="muted"), *notes)


def verdict(metrics: Metrics) -> Html:
    converged = metrics.get("converged")
    checks = sorted(checks_in(metrics), key=lambda c: c.passes(metrics))
    if converged is None:
        lead = "This run was not judged. The checks come at the end of a fit: resume it, and let it finish."
    elif not checks:
        lead = _NOT_ESTIMATED
    elif converged:
        lead = "Every check passed."
    else:
        lead = "Do not rely on this solution yet."
    if checks:
        where = (
            "over the steady crowd" if "mixing_time" in metrics else "over all times, where the crowd goes"
        )
        lead += f" The errors are estimated with no reference, {where}."
    items = [_check(check, metrics) for check in checks]
    if tips := _tips(metrics):
        items.append(tag("li", tag("b", "What to try"), *tips, class_=TONES[False]))
    return verdict_box(converged, WORDS[converged], lead, items)


def verdict_box(converged: bool | None, title: str, lead: str, items: Sequence[Html]) -> Html:
    inside = tag("h2", title), tag("p", *_with_code(lead)), tag("ul", *items) if items else ""
    return tag("section", *inside, class_=f"verdict {TONES[converged]}", id="verdict")


def failures(metrics: Metrics) -> list[Html]:
    """A line for each failed check, and then what to try."""
    if metrics.get("converged") is not None and not checks_in(metrics):
        return [tag("p", *_with_code(_NOT_ESTIMATED))]
    failed = [check for check in checks_in(metrics) if not check.passes(metrics)]
    return [tag("p", f"{_capital(c.sentence(metrics))} ({_limit(c)}).") for c in failed] + _tips(metrics)


def tiles(runs: Sequence[Metrics]) -> Html:
    """The main figures: one run's with their standard errors, or the mean and SD of several."""
    shown = []
    for key, title in headlines(runs[0]).items():
        values = [metrics[key] for metrics in runs if key in metrics]
        if not values:
            continue
        if len(runs) == 1:
            value, error = values[0], runs[0].get(f"{key}_stderr")
            note = "" if error is None else f"± {number(error, 2)} from sampling alone"
        else:
            kept = drawable(values)
            value, sd = map(float, mean_and_sd(kept))
            count = int(np.isfinite(kept).sum())
            note = f"SD {number(sd, 2)}" if count > 1 else ""
            note += f" ({count} of the runs)" if count < len(runs) else ""
        text = number(value, 5 if key == "cost" else 3)
        shown.append(tag("div", tag("small", title), tag("b", text), tag("small", note), class_="tile"))
    terms = explained({key for metrics in runs for key in metrics})
    return tag("section", tag("div", *shown, class_="tiles"), tag("p", tag("small", terms)) if terms else "")


def about(game: Game) -> Html:
    parts = [tag("h2", "The game")]
    if doc := inspect.cleandoc(str(type(game).__doc__ or "")):
        parts.append(tag("div", tag("pre", re.sub(_NONE_IS, "The default is", doc[:20_000])), class_="card"))
    options = options_of(game)
    names = {"State": options.state_names, "Control": options.control_names}
    if rows := [(title, _names(listed)) for title, listed in names.items() if listed]:
        parts.append(tag("div", table(rows, ("Components", "Names"), class_="pairs"), class_="card"))
    rows = [(name, described(_in_force(game, name, value))) for name, value in arguments_of(game).items()]
    if rows:
        parts.append(tag("div", table(rows, ("Argument", "Value"), class_="pairs"), class_="card"))
    return tag("section", *parts) if len(parts) > 1 else Html()


def described(argument: Any) -> str:
    """An argument of a game, in one short line."""
    if argument is None:
        return "default"
    if isinstance(argument, Tensor) and math.prod(argument.shape) <= 16:
        return np.array2string(drawable(argument), separator=", ", formatter={"all": "{:.6g}".format})
    if math.prod(shape := getattr(argument, "shape", ())) > 16:
        return f"{type(argument).__name__} of shape {tuple(shape)}"
    return shortened(argument if isinstance(argument, str) else repr(argument), 200)


def all_metrics(game: Game, metrics: Metrics) -> Html:
    """Those by the paper's estimators are of use only beside the paper's figures."""
    published = published_row(game) and not is_planner(metrics)
    keys = [key for key in metrics if published or not key.endswith("_paper")]
    rows = table(((key, number(metrics[key], 6)) for key in keys), class_="pairs")
    return tag("details", tag("summary", "All metrics"), rows, class_="card") if metrics else Html()


def _in_force(game: Game, name: str, value: Any) -> Any:
    """A game fills in an argument that was left as None, and mostly keeps it under the same name."""
    kept = vars(game).get(name)
    return kept if value is None and isinstance(kept, int | float | str | Tensor) else value


def _names(names: Sequence[str]) -> str:
    rest = f", and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + rest


def _check(check: Check, metrics: Metrics) -> Html:
    passed = check.passes(metrics)
    return tag(
        "li",
        tag("span", tag("b", "✓ Passed: " if passed else "✗ Failed: "), check.sentence(metrics)),
        tag("span", _limit(check), class_="muted"),
        class_=TONES[passed],
    )


def _tips(metrics: Metrics) -> list[Html]:
    """A page does not know how its run was started, so it names the settings both ways."""
    tips = advice(metrics)
    flags = " ".join(dict.fromkeys(re.findall(_FLAG, " ".join(tips))))
    keywords = tag("code", as_keywords(flags))
    in_python = [tag("p", "In Python, these are arguments of solve: ", keywords, ".", class_="muted")]
    return [tag("p", *_with_code(tip)) for tip in tips] + in_python * bool(flags)


def _limit(check: Check) -> str:
    return f"limit {100 * check.limit:g}%"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _with_code(text: str) -> list[str]:
    """Flags, and what stands between backticks, set as code."""
    parts = re.split(f"({_FLAG}|`[^`]+`)", text)
    return [tag("code", part.strip("`")) if number % 2 else part for number, part in enumerate(parts)]
