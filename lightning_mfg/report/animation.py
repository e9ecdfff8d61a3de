"""The crowd in motion, as a GIF."""

import base64
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from lightning_mfg.report.scene import Scene
from lightning_mfg.report.style import SCREEN_DPI, Picture, styled

_FRAMES, _MILLISECONDS, _PAUSE = 34, 100, 900
Move = Callable[[int], None]
# Sets up the axes for the frames at these time indices. Returns what shows a frame, and the artists it moves.
Stage = Callable[["Film", Axes, Any, np.ndarray], tuple[Move, list[Any]]]


class Film(Picture):
    """Jupyter plays it, and `savefig` to a .gif file writes it. Any other format gets its last frame."""

    suffix = "gif"

    def __init__(self, scene: Scene, stage: Stage) -> None:
        super().__init__()
        self.set_dpi(SCREEN_DPI)
        axes = self.add_subplot()
        time_indices = np.unique(np.linspace(0, len(scene.times) - 1, _FRAMES).round().astype(int))
        move, moving = stage(self, axes, scene, time_indices)
        clock = axes.set_title("t = 0", loc="right", fontsize=10)
        moving.append(clock)

        # The axes are drawn once, and each frame adds only what moves.
        for artist in moving:
            artist.set_animated(True)
        canvas: Any = self.canvas
        clock.set_alpha(0)
        canvas.draw()
        clock.set_alpha(1)
        background, frames = canvas.copy_from_bbox(self.bbox), []
        for frame, time_index in enumerate(time_indices):
            canvas.restore_region(background)
            move(frame)
            clock.set_text(f"t = {scene.times[time_index]:#.3g}".rstrip("."))
            for artist in moving:
                axes.draw_artist(artist)
            frames.append(self._buffer())
        for artist in moving:
            artist.set_animated(False)
        self._pixels, self._gif = frames[-1], _gif(frames)

    def encoded(self) -> bytes:
        return self._gif

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, str | os.PathLike) and Path(fname).suffix.lower() == ".gif":
            Path(fname).write_bytes(self._gif)
        else:
            with styled():
                super().savefig(fname, **options)

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{base64.b64encode(self._gif).decode()}"
        return f'<img alt="The crowd in motion" src="{source}">'


def _gif(frames: list[np.ndarray]) -> bytes:
    images = [Image.fromarray(frame).quantize(64, Image.Quantize.FASTOCTREE) for frame in frames]
    for image in images:
        # The octree averages the near-whites, which would make the background flicker.
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        palette[palette.min(1) >= 248] = 255
        image.putpalette(palette.ravel().tolist())
    file, durations = io.BytesIO(), [_PAUSE // 2, *[_MILLISECONDS] * (len(images) - 2), _PAUSE]
    images[0].save(
        file, "gif", save_all=True, append_images=images[1:], duration=durations, loop=0, optimize=False
    )
    return file.getvalue()
