"""A command as it is typed in this machine's shell."""

import re
import shlex
import shutil
import sys
from pathlib import Path

_BARE = re.compile(r"[\w.:\\/=+~-]+")  # A word that neither of Windows' shells reads anything into.


def command(*arguments: object) -> str:
    """`lightning-mfg` with these arguments, in a form that needs no activated environment."""
    own = shutil.which("lightning-mfg", path=Path(sys.executable).parent)
    program = [own] if own else [sys.executable, "-m", "lightning_mfg"]
    if own and own == shutil.which("lightning-mfg"):
        program = ["lightning-mfg"]
    words = [*program, *map(str, arguments)]
    return _for_windows(words) if sys.platform == "win32" else shlex.join(words)


def _for_windows(words: list[str]) -> str:
    """One line for cmd.exe and PowerShell where there is one, and else a line for each.

    cmd.exe knows only double quotes. PowerShell expands `$` within them, and takes a quoted program for text.
    """
    line = " ".join(word if _BARE.fullmatch(word) else f'"{word}"' for word in words)
    if not re.search('^"|[$`]', line):
        return line
    literal = (x if _BARE.fullmatch(x) else "'" + re.sub("['‘’]", r"\g<0>\g<0>", x) + "'" for x in words)
    return f"{line}\nor, in PowerShell:\n  & {' '.join(literal)}"
