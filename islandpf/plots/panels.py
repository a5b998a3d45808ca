"""Panels above one another, on a shared axis."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from islandpf.errors import InputError
from islandpf.output_files import check_writable, replacing

try:
    import matplotlib
    from matplotlib import ticker
    from matplotlib.figure import Figure as PlainFigure
except ImportError:
    raise InputError("plots need matplotlib; install islandpf with the extra [plot]") from None

COLOURS = ("#0b66a3", "#d1640a", "#1b8a5a", "#a23b8f", "#6b6b6b", "#b3a100", "#4fb3d9", "#b22b2b")
_STYLE: Any = {
    "text.parse_math": False,  # A column called $x$ is text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "font.size": 10,
    "legend.frameon": False,
    "date.converter": "concise",
}
_MOST_POINTS = 20_000


class Figure(PlainFigure):
    """One that a notebook shows, whether or not pyplot has been set up there."""

    def _repr_png_(self) -> bytes:
        with matplotlib.rc_context(_STYLE):
            self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


class Track(NamedTuple):
    """A line, and perhaps a band around it."""

    x: Any
    y: Any
    name: str
    low: Any = None
    high: Any = None
    band: str = ""
    faint: bool = False
    """Whether it is one of many like it, which share a colour."""


class Dots(NamedTuple):
    x: Any
    y: Any
    name: str


@dataclass
class Panel:
    title: str
    tracks: list[Track] = field(default_factory=list)
    dots: list[Dots] = field(default_factory=list)
    small: bool = False
    floor: float | None = None
    logarithmic: str = ""
    """Which axes are: "x", "y" or both."""


def check(path: Path) -> None:
    """Refuse a path that a figure cannot be saved to."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot tell what kind of picture {path} is; end its name in .png, .svg or .pdf")
    check_writable(path)


@contextlib.contextmanager
def drawing(title: str, size: tuple[float, float], path: Any) -> Iterator[Figure]:
    """A figure in our style, saved at the end if there is a path. It needs no display."""
    if path is not None:
        check(Path(path))
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=size, dpi=130, layout="constrained")
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold", fontsize=11)
        yield figure
        if path is not None:
            with replacing(Path(path)) as draft:
                figure.savefig(draft)


def draw(title: str, panels: Sequence[Panel], path: Any = None, axis: str = "") -> Figure:
    heights = [0.9 if panel.small else 3.0 if len(panels) < 3 else 1.9 if len(panels) < 7 else 1.2 for panel in panels]
    with drawing(title, (9, 0.8 + sum(heights)), path) as figure:
        grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, panel in zip(grid, panels, strict=True):
            _fill(axes, panel)
        grid[-1].set_xlabel(axis)
        figure.align_ylabels()
    return figure


def add_legend(axes: Any, room: int = 110) -> None:
    """Above the axes, which are as wide as so many letters."""
    if len(names := axes.get_legend_handles_labels()[1]) > 1:
        across = max(room // (max(map(len, names)) + 8), 1)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=across, borderaxespad=0, fontsize=9)


def _fill(axes: Any, panel: Panel) -> None:
    for track in filter(lambda track: track.faint, panel.tracks):
        axes.plot(track.x, track.y, color=COLOURS[4], lw=0.6, alpha=0.45, label=track.name, zorder=2)
    for number, track in enumerate(track for track in panel.tracks if not track.faint):
        colour, some = COLOURS[number % len(COLOURS)], slice(None, None, 1 + len(track.y) // _MOST_POINTS)
        x, marker = np.asarray(track.x)[some], "o" * (len(track.y) <= 12)
        axes.plot(
            x,
            np.asarray(track.y)[some],
            color=colour,
            lw=1.4,
            marker=marker,
            ms=3,
            label=track.name,
            zorder=3,
        )
        if track.low is not None:
            axes.fill_between(x, track.low[some], track.high[some], color=colour, alpha=0.17, lw=0, label=track.band)
    for dots in panel.dots:
        size = 3.5 if len(dots.y) < 400 else 1.8
        axes.plot(dots.x, dots.y, "o", ms=size, mew=0, color="#333333", alpha=0.75, label=dots.name, rasterized=True)
    axes.set_ylabel(panel.title)
    for name in panel.logarithmic:
        axes.set(**{f"{name}scale": "log"})
        number_plainly(getattr(axes, f"{name}axis"))
    if panel.floor is not None:
        axes.set_ylim(panel.floor, 1.04 * axes.get_ylim()[1])
    add_legend(axes)


def number_plainly(axis: Any) -> None:
    """Matplotlib labels a logarithmic axis in TeX, which our style does not parse."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=99) if high < 2000 * low else ticker.LogLocator())
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_locator(ticker.NullLocator())
