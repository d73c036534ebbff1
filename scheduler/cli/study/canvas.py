"""The colours, the style and the saving that all pictures share. Needs the `plot` extra."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# These are from Okabe and Ito's palette and Paul Tol's, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#D55E00"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", RED, "#56B4E9", "#999933", "#332288", GREY)

_WIDTH_INCHES = 11
_CAPTION_COLUMNS = 150
_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.hashsalt": "backupd",  # The same command gives the same file.
    "text.parse_math": False,  # A title may hold a file's name, whose dollar signs are not a formula.
}


@contextmanager
def picture(path: str, caption: str, height_inches: float) -> Iterator[Figure]:
    """Yield an empty figure, then save it above its caption."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")
        yield figure
        figure.supxlabel(textwrap.fill(caption, _CAPTION_COLUMNS), fontsize=9, color="#555555")
        figure.savefig(path, dpi=130, metadata={"Date": None} if path.lower().endswith(".svg") else None)


@contextmanager
def two_panels(path: str, caption: str) -> Iterator[tuple[Axes, Axes]]:
    """Yield a tall panel above a short one on the same x axis, then save them with their legends."""
    with picture(path, caption, height_inches=6) as figure:
        upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=(5, 2))
        yield upper, lower
        for axes in (upper, lower):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
