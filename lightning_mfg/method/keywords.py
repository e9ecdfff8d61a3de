"""Text that names flags of the command line, restated with the arguments of `solve`."""

import re

from lightning_mfg.method.settings import CHOICES, RECIPES

# The arguments of `solve` that set a config's key. Any other key is an entry of `model`, `data` or `trainer`.
ARGUMENTS = {
    "seed": "seed_everything",
    "recipe": "model.recipe",
    "log_dir": "trainer.default_root_dir",
    "max_steps": "trainer.max_steps",
    "ckpt_path": "ckpt_path",
    "tolerance": "model.tolerance",
    "start": "model.start",
    "objective": "model.objective",
    "crowd_features": "model.crowd_features",
}
_NAMES = {key: name for name, key in ARGUMENTS.items()} | {"model.game": "game"}
# A word after a flag is its value only if it is one of these. Any other belongs to the sentence.
_WORDS = [x for choices in CHOICES.values() for x in choices if isinstance(x, str)]
_WORDS += [*RECIPES, "cpu", "gpu", "auto", "ddp", "last", "true", "false"]
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_KEY = r"(?:model|data|trainer)(?:\.\w+)+|seed_everything|ckpt_path"
_FLAG = rf"--({_KEY})(?: (\w+-(?:true|mixed)|{_NUMBER}|{'|'.join(_WORDS)})\b)?"
_COMMAND = r"lightning[-_]mfg (?:fit|validate|sweep|anarchy|report|benchmark)\b[^`\n]*"


def as_keywords(text: str) -> str:
    """The text, with each flag in it restated as an argument of `solve`. A shell command stays as it is.

    Flags that stand together share one `model`, `data` or `trainer`, since a call can have each only once.
    """
    text = re.sub(
        rf"({_COMMAND})|--model\.game (?:\w+\.)*([A-Z]\w*)", lambda x: x[1] or f"game={x[2]}()", text
    )
    together = rf"({_COMMAND})|{_FLAG}(?:(?:,| and)? {_FLAG})*"
    return re.sub(together, lambda found: found[1] or _arguments(found[0]), text)


def _arguments(flags: str) -> str:
    entries: dict[str, list[str]] = {}
    for key, value in re.findall(_FLAG, flags):
        section, _, name = key.partition(".")
        if key in _NAMES:
            entries[_NAMES[key] + (f"={_literal(value)}" if value else "")] = []
        elif name.startswith("game."):
            entries[
                f"the game's {name.removeprefix('game.')}" + (f"={_literal(value)}" if value else "")
            ] = []
        else:
            entries.setdefault(section, []).append(f'"{name}": {_literal(value) if value else "..."}')
    shown = [f"{name}={{{', '.join(items)}}}" if items else name for name, items in entries.items()]
    return (" and " if " and " in flags else ", ").join(shown)


def _literal(value: str) -> str:
    if value in ("true", "false"):
        return value.title()
    return value if re.fullmatch(_NUMBER, value) else f'"{value}"'
