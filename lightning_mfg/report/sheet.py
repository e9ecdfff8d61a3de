"""Where a figure is drawn: in panels of its own, or in the user's axes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from textwrap import fill
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import offset_copy

from lightning_mfg.problem.errors import InputError
from lightning_mfg.report.style import COLORS, INK, PANEL, Picture, inches, legend, quiet, relabel

Keys = list[tuple[Any, str]]
_MARKERS, _MOST_KEYS, _STEPS = "os^DvP", 15, [1, 2, 5, 10]
_LONGEST_STACK, _ROW_HEIGHTS = 3, {1: 1.7, 2: 2.6, 3: 2.5, 4: 2.2}  # In inches, by the number of columns.


class Sheet:
    """A `Picture` grows with its panels. A part of one keeps its size, and the user's axes their style.

    Attributes:
        room: The number of panels that there must be, if it is not free.
    """

    def __init__(self, figure: FigureBase, given: Sequence[Axes] = (), room: int | None = None) -> None:
        self.figure, self.given, self.room = figure, list(given), len(given) or room
        self._keys: Keys = []

    def one(self) -> Axes:
        return self.panels(1)[0]

    def panels(
        self, count: int, columns: int = 1, x: str = "", y: str = "", *, share: str = "x"
    ) -> list[Axes]:
        """Row by row, with the labels `x` and `y` at the outer edges. `share` names the common axes."""
        if self.given:
            return self._of_the_user(count, x, y)
        columns = min(columns, count)
        rows = -(-count // columns)
        if isinstance(self.figure, Picture) and count > 1:
            height = max(PANEL[1] * (columns < 3), 0.9 + rows * _ROW_HEIGHTS[min(columns, 4)])
            self.figure.set_size_inches(PANEL[0] * min(columns, 2), height)
        shared: dict[str, Any] = {"sharex": "x" in share, "sharey": "y" in share}
        cells = list(self.figure.subplots(rows, columns, squeeze=False, **shared).flat)
        for axes in cells[count:]:
            axes.remove()
        for axes in cells[max(0, count - columns) if "x" in share else 0 : count]:
            axes.set_xlabel(x)
            axes.tick_params(labelbottom=True)
        for axes in cells[:count:columns]:
            axes.set_ylabel(y)
        for axes in cells[:count] if count > 1 else ():
            axes.locator_params(nbins=5, steps=_STEPS)
        return cells[:count]

    def stack(self, labels: Sequence[str], x: str = "", share: str = "x") -> Iterator[tuple[int, Axes]]:
        """A panel of curves for each label. With room for one, they share it, and markers tell them apart."""
        if not self.overlays(len(labels)):
            upright = len(labels) <= _LONGEST_STACK and self._shape < 2
            columns = 1 if upright else 2 if len(labels) == 4 else 3
            for number, axes in enumerate(self.panels(len(labels), columns, x, share=share)):
                axes.set_ylabel(labels[number] if len(labels) == 1 else _wrapped(labels[number], len(labels)))
                yield number, axes
            return
        kinds = {label.partition(" of ")[0] for label in labels}  # "mean of …" is said once.
        (axes,) = self.panels(
            1, 1, x, fill(", ".join(kinds if len(kinds) == 1 else labels), 48, break_on_hyphens=False)
        )
        for number, (label, marker) in enumerate(zip(labels, _MARKERS, strict=False)):
            before = len(axes.lines)
            yield number, axes
            curves = [line for line in list(axes.lines)[before:] if _is_curve(line)]
            style = {"marker": marker, "mfc": "white", "ms": 5}
            style |= {"color": COLORS[number]} if len(curves) == 1 else {}
            for line in curves:
                line.set(markevery=max(1, np.size(line.get_xdata()) // 8), **style)
            self._keys.append((Line2D([], [], color=INK), label))
            self._keys[-1][0].set(**style)

    def overlays(self, count: int) -> bool:
        """Whether a stack of so many is drawn in one panel."""
        return self.room == 1 and 1 < count <= len(_MARKERS)

    def fitting(self, items: Sequence[Any]) -> list[Any]:
        """Of a stack that the user did not choose, as many as there is room for."""
        return list(items[: _LONGEST_STACK if self.room == 1 else self.room])

    def legend(self, keys: Keys) -> None:
        """With each name once: below the figure, or at the last of the user's axes."""
        keys = self._keys + [key for key in keys if not (self._keys and key[1] == "learnt")]
        keys = list({name: (handle, name) for handle, name in keys}.values())[:_MOST_KEYS]
        if not self.given:
            legend(self.figure, keys, _MOST_KEYS)
        elif keys:
            handles, labels = zip(*keys, strict=True)
            axes = self.given[-1]
            relabel(axes.legend(handles, ["-"] * len(keys), fontsize="small", **self._place(axes)), labels)

    def _place(self, axes: Axes) -> dict[str, Any]:
        """Contours leave no room for a legend. Below them it is cut off, unless the layout makes room."""
        if not any(isinstance(collection, ContourSet) for collection in axes.collections):
            return {}
        root: Any = self.figure
        if not root.get_constrained_layout():
            return {"loc": "upper left"}
        below = offset_copy(
            axes.transAxes,
            root,
            y=-3.6 * axes.xaxis.label.get_fontproperties().get_size_in_points(),
            units="points",
        )
        return {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": below,
            "frameon": False,
            "ncols": 2,
        }

    def colorbar(self, axes: Axes | list[Axes], colors: Any, label: str, **options: Any) -> None:
        panels = axes if isinstance(axes, list) else [axes]
        wide = len(panels) > 1 and self._shape > 1.5
        look: dict[str, Any] = {"aspect": 20 if wide else 28, "pad": 0.01 if wide else 0.03}
        bar = self.figure.colorbar(colors, ax=panels if len(panels) > 1 else panels[0], **look, **options)
        bar.set_label(label)
        bar.ax.spines["outline"].set_visible(False)
        bar.ax.yaxis.set_offset_position("left")

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Paint in here. A game's names stay text, and a label that the user sets later may be a formula."""
        before = {text: text.get_text() for text in self._texts()} if self.given else {}
        try:
            with quiet():
                yield
        finally:
            for text in self._texts():
                if (words := text.get_text()) != before.get(text, ""):
                    text.set(parse_math="$" not in words, usetex=False)
                    if self.given and not words.isascii():  # The user's font may have no subscripts.
                        text.set_fontfamily([*text.get_fontfamily(), "DejaVu Sans"])
                elif not self.given:
                    text.set_parse_math(True)

    @property
    def _shape(self) -> float:
        width, height = inches(self.figure)
        return width / height

    def _texts(self) -> list[Text]:
        found: list[Text] = []
        for axes in cast(Figure, self.figure).axes:
            box = axes.get_legend()
            found += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
            found += box.get_texts() if box else []
        return found

    def _of_the_user(self, count: int, x: str, y: str) -> list[Axes]:
        if count != len(self.given):
            wanted = "one Axes" if count == 1 else f"{count} Axes, as from plt.subplots(1, {count})"
            raise InputError(
                f"This figure has {count} panel{'s' * (count > 1)}, and ax holds {len(self.given)}: "
                f"pass {wanted}, or leave ax out."
            )
        for axes in self.given:
            axes.set(**{key: label for key, label in (("xlabel", x), ("ylabel", y)) if label})
        return self.given


def sheet_on(ax: Any) -> Sheet:
    """From the `ax` of a `plot`: one Axes, or several in any nesting."""
    given = list(np.ravel(np.array(list(ax.values()) if isinstance(ax, dict) else ax, dtype=object)))
    if not given or not all(isinstance(axes, Axes) for axes in given):
        raise InputError(
            f"ax is {ax!r:.60}: give a matplotlib Axes or a list of them, as from plt.subplots()."
        )
    if any(axes.name != "rectilinear" for axes in given):
        raise InputError("ax has a projection, and these figures are flat: make the Axes without one.")
    figures = {axes.figure.figure for axes in given}
    if len(figures) > 1 or len(set(given)) < len(given):
        raise InputError("ax repeats an Axes, or mixes figures: give different Axes of one figure.")
    return Sheet(figures.pop(), given)


def title(axes: Axes, words: str) -> None:
    """With no words, a title that the user has set stays."""
    if words:
        axes.set_title(words, fontsize="medium")


def _is_curve(line: Line2D) -> bool:
    return line.get_linestyle() == "-" and line.get_alpha() is None and np.size(line.get_xdata()) > 2


def _wrapped(label: str, count: int) -> str:
    return fill(label, 18 if count == _LONGEST_STACK else 26, break_long_words=False, break_on_hyphens=False)
