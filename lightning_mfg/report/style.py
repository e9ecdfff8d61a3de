"""The look of the figures, kept apart from the user's matplotlib: no pyplot, and no lasting rcParams."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, NullLocator
from PIL import Image

INK, MUTED, BLUE, ORANGE, GREEN, RED = "#1f2937", "#6b7280", "#2563eb", "#ea580c", "#059669", "#dc2626"
COLORS = (BLUE, ORANGE, GREEN, "#c026d3", "#0891b2", "#a16207")
TIME = LinearSegmentedColormap.from_list("time", ["#312e81", "#2563eb", "#0d9488", "#65a30d", "#f59e0b"])
PANEL = (5.0, 4.0)  # Inches. Narrow, so that the text can be read where a phone shows the whole width.
SCREEN_DPI = 110

_STYLE = {
    "figure.dpi": 160,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "font.size": 10,
    # A user's names are text: with this, a dollar sign starts no formula.
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#9ca3af",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#eceef1",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEGEND_ENTRIES, _LONGEST_KEY, _CHARACTERS_PER_INCH = 8, 58, 12.8
_OF_FILES = ("pdf.", "ps.", "svg.")  # The user's settings for these formats hold, as a journal may ask.


class NothingToDraw(Exception):
    """A figure that applies to the game has no data in this run. The message says why."""


@contextmanager
def styled() -> Iterator[None]:
    """Make and draw figures in here."""
    own: Any = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key.startswith(_OF_FILES)}
    with matplotlib.style.context(["default", _STYLE, own]), quiet():
        yield


@contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A name in a script that the font lacks is drawn as boxes, which is no cause for a warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Picture(Figure):
    """A figure that keeps its style whenever it is drawn, and that Jupyter shows without pyplot."""

    suffix = "png"
    palette = True  # It halves the file's size, but cannot hold several scales of colours.

    def __init__(self, size: tuple[float, float] = PANEL) -> None:
        super().__init__(figsize=size, layout="constrained")
        FigureCanvasAgg(self)
        self._pixels: np.ndarray | None = None
        self._png: bytes | None = None

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def pixels(self) -> np.ndarray:
        """The image as it was first drawn, (height, width, 3)."""
        if self._pixels is None:
            self.canvas.draw()
            self._pixels = self._buffer()
        return self._pixels

    def encoded(self) -> bytes:
        """The contents of the figure's file."""
        if self._png is None:
            file = io.BytesIO()
            image = Image.fromarray(self.pixels())
            (image.quantize(256) if self.palette else image).save(file, "png")
            self._png = file.getvalue()
        return self._png

    def _buffer(self) -> np.ndarray:
        assert isinstance(self.canvas, FigureCanvasAgg)
        return np.asarray(self.canvas.buffer_rgba())[..., :3].copy()

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=SCREEN_DPI)
        return file.getvalue()


def shortened(text: str, most: int) -> str:
    """One printable line of at most `most` characters."""
    line = "".join(c if c.isprintable() else " " for c in text[: most + 1])
    return line if len(line) <= most else line[: most - 1] + "…"


def label_powers(axis: Axis) -> None:
    """Ticks for a logarithmic axis that has its limits. matplotlib's own are formulas, which are off here."""
    low, high = axis.get_view_interval()
    ticks = (1.0,) if high > 60 * low else (1.0, 2.0, 5.0)
    axis.set(major_locator=LogLocator(subs=ticks), minor_locator=NullLocator())
    axis.set_major_formatter(_power)


def _power(x: float, _: float) -> str:
    exponent = math.floor(math.log10(x) + 1e-9)
    factor = round(x / 10.0**exponent, 1)
    return ("" if factor == 1 else f"{factor:g}×") + "10" + str(exponent).translate(_SUPERSCRIPTS)


def legend(figure: FigureBase, entries: list[tuple[Any, str]], most: int = _LEGEND_ENTRIES) -> None:
    """A legend below the axes, where it hides nothing."""
    if not entries:
        return
    handles = [handle for handle, _ in entries[:most]]
    labels = [shortened(label, _LONGEST_KEY) for _, label in entries[:most]]
    room = _CHARACTERS_PER_INCH * inches(figure)[0]

    def width(columns: int) -> int:
        return sum(6 + max(map(len, column)) for column in np.array_split(labels, columns))

    columns = next((count for count in range(len(labels), 1, -1) if width(count) <= room), 1)
    relabel(figure.legend(handles, ["-"] * len(labels), loc="outside lower center", ncols=columns), labels)


def inches(figure: Any) -> tuple[float, float]:
    """The width and the height of a figure, or of a part of one."""
    return figure.bbox.width / figure.dpi, figure.bbox.height / figure.dpi


def relabel(box: Legend, labels: Sequence[str]) -> None:
    """matplotlib drops a label that starts with an underscore, so the words go in afterwards."""
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(shortened(label, _LONGEST_KEY))
