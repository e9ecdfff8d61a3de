"""What the terminal says when a run starts and ends."""

import re
import textwrap
from pathlib import Path
from typing import Any

from lightning_mfg.evaluation.verdict import advice, checks_in
from lightning_mfg.games.description import describe
from lightning_mfg.games.published import RC_NOTE, published_row
from lightning_mfg.method.keywords import as_keywords
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.report.glossary import explained
from lightning_mfg.runs.folder import CONFIG, LAST, METRICS, REPORT
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.runs.plan import Plan
from lightning_mfg.runs.shell import command
from lightning_mfg.training.terminal import printable

_ERRORS = {
    "re1": "RE1",
    "re_inf": "RE∞",
    "rc": "RC",
    "rc_paper": "RC, paper's way",
    "control_error": "control error",
    "mean_error": "mean error",
}
_TIMES = {"mixing_time": "mixing time", "time_step": "time step"}  # Of a game with no horizon.
_WIDTH, _PICTURE = 100, Path("figures", "overview.png")
COLD_START = (
    "The neighbour was not used: this game needs other terms in its networks, or is not finite under the "
    "neighbour's control. The run started from nothing."
)


def say(text: str) -> None:
    print(printable(text), flush=True)


def opening(plan: Plan, hardware: Hardware, folder: Path) -> str:
    d, done = plan.game.state_dim, plan.saved.iterations if plan.saved else 0
    what = "the planner's problem of " * plan.settings.planner + type(plan.game).__name__
    return (f"{plan.note}\n" if plan.note else "") + (
        f"{'Resuming' if plan.saved else 'Solving'} {what} in {d:,} "
        f"dimension{'s' * (d > 1)}{f' at iteration {done:,}' if done else ''}: the "
        f"{plan.given['model.recipe']} recipe on {hardware}, into {folder}"
    )


def closing_table(
    game: Game, metrics: dict[str, Any], folder: Path, rounding: str | None, *, python: bool = False
) -> str:
    """With `python`, advice names the arguments of `solve`, and else the flags."""
    parts = _verdict(metrics, rounding, python), _scores(game, metrics), _files(metrics, folder)
    return "".join("\n" + "\n".join(part) + "\n" for part in parts).removesuffix("\n")


def resume_command(plan: Plan, folder: Path, *, python: bool = False) -> str:
    """With `python`, a call of `solve`; and else a command, where the game can be named in one."""
    described = describe(plan.game)
    if any(not isinstance(plan.given[f"model.{name}_body"], dict | str) for name in plan.bodies):
        return f"mfg.solve(game, model=..., ckpt_path={str(folder / LAST)!r})"
    if python or described["fingerprints"] or re.search("^__main__|<locals>", described["class_path"]):
        return f"mfg.solve(game, ckpt_path={str(folder / LAST)!r})"
    return command("fit", "--config", folder / CONFIG, "--ckpt_path", folder / LAST)


def _scores(game: Game, metrics: dict[str, Any]) -> list[str]:
    planner, options = metrics.get("objective") == "planner", options_of(game)
    paper = None if planner or options.common_noise_dim else published_row(game)
    # The paper's RC belongs beside the figure from its own estimator, which is of use nowhere else.
    theirs = {"rc_paper" if key == "rc" else key: x for key, x in paper.means.items()} if paper else {}
    errors = [(key, title, ".2e") for key, title in _ERRORS.items() if paper or key != "rc_paper"]
    rows = [("", "this run", "the paper" if paper else "")]
    for key, title, form in [*errors, ("cost", "cost to all" if planner else "cost", ".6g")]:
        if key in metrics:
            error = f" ± {_figure(metrics[f'{key}_stderr'], '.1e')}" if f"{key}_stderr" in metrics else ""
            rows.append(
                (title, _figure(metrics[key], form) + error, f"{theirs[key]:.2e}" if key in theirs else "")
            )
    rows += [(title, _figure(metrics[key], ".3g"), "") for key, title in _TIMES.items() if key in metrics]
    notes = [terms] if (terms := explained(metrics)) else []
    notes += ["This is the planner's optimum, not the game's equilibrium."] * planner
    notes += ["The cost is the long-run average, per unit of time."] * options.ergodic
    notes += ["The cost is the mean over the scenarios of the common noise."] * bool(options.common_noise_dim)
    notes += ["The errors are against the grid reference."] * bool(metrics.get("grid_reference"))
    notes += ["Each ± is the simulation's sampling error alone. For the accuracy, see the estimates above."]
    notes += [RC_NOTE] * ("rc_paper" in theirs)
    lines = [f"  {title:<17}{ours:<24}{published}".rstrip() for title, ours, published in rows]
    return lines + [paragraph(note) for note in notes]


def _verdict(metrics: dict[str, Any], rounding: str | None, python: bool) -> list[str]:
    checks = checks_in(metrics)
    failed = [check for check in checks if not check.passes(metrics)]
    lead = f"NOT converged: {len(failed)} of {len(checks)} checks failed." if failed else "Converged."
    lines = [f"{lead} Estimated with no reference, over all times, where the crowd goes:"]
    for check in checks:
        state = "FAILED" if check in failed else "ok"
        lines.append(f"  {state:<8}{check.sentence(metrics):<40} (limit {100 * check.limit:g}%)")
    tips = advice(metrics) + ([rounding] if failed and rounding else [])
    return lines + [paragraph(as_keywords(tip) if python else tip) for tip in tips]


def paragraph(text: str) -> str:
    """Indented and wrapped, with no break within a flag or an argument, nor between it and its verb."""
    text = re.sub(r'(?<=":) | (?=--|\w+=|max_steps)', "\0", text)
    lines = textwrap.wrap(text, _WIDTH, break_on_hyphens=False, break_long_words=False)
    return "\n".join(f"  {line}" for line in lines).replace("\0", " ")


def _files(metrics: dict[str, Any], folder: Path) -> list[str]:
    memory = f", {metrics['peak_memory_mb']:,.0f} MB at the peak" if metrics.get("peak_memory_mb") else ""
    lines = [
        f"{metrics['iterations']:,} iterations in {metrics['seconds']:,.0f} s{memory}. Files are in {folder}"
    ]
    files = (("checkpoint", LAST), ("metrics", METRICS), ("report", REPORT), ("picture", _PICTURE))
    return lines + [f"  {title:<12}{folder / name}" for title, name in files if (folder / name).exists()]


def _figure(value: float | None, form: str) -> str:
    return "not finite" if value is None else format(value, form)
