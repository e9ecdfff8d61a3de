"""Every figure of a scene, as files and as the sections of a page."""

import base64
from itertools import groupby
from pathlib import Path

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.whole_file import whole_file
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.markup import Html, tag
from lightning_mfg.report.overview import overview, panels_of
from lightning_mfg.report.selection import entries_of
from lightning_mfg.report.style import PANEL, NothingToDraw, Picture, shortened


def gallery(scene: CrowdScene, folder: Path, only: str = "") -> tuple[list[Html], dict[str, Picture]]:
    """Write the figures into `folder`. `only` ends the captions of those that show one of several runs."""
    sections, pictures = [], {}
    for section, entries in groupby(entries_of(scene), lambda entry: entry.section):
        cards = []
        missing: dict[str, list[str]] = {}
        for entry in entries:
            try:
                with scene.apart():
                    if entry.lacks(scene):
                        continue
                picture = entry.draw(scene)
                contents = picture.encoded()
                with scene.apart():
                    caption = entry.describe(scene) + ("" if entry.banded else only)
            # A game may well raise on the states of a diverged run, just when the verdict matters most.
            except Exception as error:
                reason = (
                    str(error) if isinstance(error, NothingToDraw) else f"{type(error).__name__}: {error}"
                )
                missing.setdefault(shortened(reason, 400).rstrip("."), []).append(entry.title)
                continue
            pictures[entry.name] = picture
            write_file(folder / f"{entry.name}.{picture.suffix}", contents)
            cards.append(_card(entry.name, entry.heading(scene), picture, caption))
        notes = [
            tag("p", f"Not drawn ({', '.join(titles)}): {why}.", class_="muted")
            for why, titles in missing.items()
        ]
        sections.append(tag("section", tag("h2", section), *notes, tag("div", *cards, class_="figures")))
    return sections, pictures


def opening(scene: CrowdScene, folder: Path) -> tuple[Html, dict[str, Picture]]:
    """The overview, if it can be drawn. If not, the gallery says why."""
    try:
        picture = overview(scene)
        contents = picture.encoded()
        with scene.apart():
            caption = (
                f"{'; '.join(entry.heading(scene) for entry in panels_of(scene))}. Each is described below."
            )
    except Exception:
        return Html(), {}
    write_file(folder / "overview.png", contents)
    card = _card("overview", "Overview", picture, caption)
    return tag("div", card, class_="figures opening"), {"overview": picture}


def write_file(path: Path, contents: bytes) -> None:
    """Whole or not at all, so that a full disk leaves the last report as it was."""
    try:
        with whole_file(path) as stream:
            stream.write(contents)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}): free some space, or choose a writable folder."
        ) from error


def _card(name: str, title: str, picture: Picture, caption: str) -> Html:
    height, width, _ = picture.pixels().shape
    source = f"data:image/{picture.suffix};base64,{base64.b64encode(picture.encoded()).decode()}"
    labels = [label for axes in picture.axes for label in (axes.get_xlabel(), axes.get_ylabel())]
    axes = "; ".join(dict.fromkeys(" ".join(label.split()) for label in labels if label))
    image = tag("img", src=source, alt=f"{title}. Axes: {axes}", width=width, height=height)
    size = "wide" if picture.get_figwidth() > PANEL[0] else "narrow"
    return tag("figure", image, tag("figcaption", tag("b", f"{title}. "), caption), id=name, class_=size)
