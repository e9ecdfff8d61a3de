"""Text for an output that may not be UTF-8, such as a pipe or a file on Windows."""

import sys

_SPELT = {"∞   ": "inf ", "∞": "inf", "±": "+-", "…": "..."}  # The first keeps a table's columns.


def printable(text: str) -> str:
    """What the output's encoding lacks is spelt out, or else escaped as in Python."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in _SPELT.items():
        if not sign[0].encode(encoding, "ignore"):
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)
