"""What a page must say before its verdict, such as that the run is unfinished."""

from lightning_mfg.report.markup import Html, tag
from lightning_mfg.report.subject import Subject


def caveats(solution: Subject, run: str | None = None) -> list[Html]:
    """A box for each. `run` names the solution on a page that has several."""
    return [
        tag(
            "section",
            tag("h2", title.capitalize() + (f": {run}" if run else "")),
            tag("p", text),
            class_="verdict open",
        )
        for title, text in solution._caveats.items()
    ]
