"""The colours and dashes of all plots, which suit a light or a dark ground."""

from typing import Any

import numpy as np

#: Keywords for any text that may hold a user's names.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_CURVES = 30  # that get a look of their own, and a line in the legend

_BLACK = "#000000"  # which gives way to white on a dark ground
#: Okabe and Ito's colours, less the yellow. Dashes tell the curves apart in greyscale.
_COLORS = "#0072B2", "#D55E00", "#009E73", _BLACK, "#CC79A7", "#E69F00", "#56B4E9"
_DASHES = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (3, *[1] * 5))


def paper(*grounds: Any) -> Any:
    """Return the RGB colour of the first of these axes or figures that is not transparent."""
    from matplotlib import colors, rcParams

    for ground in grounds:
        if (color := colors.to_rgba(ground.get_facecolor()))[3] > 0:
            return np.array(color[:3])
    return 1 - np.array(colors.to_rgb(rcParams["text.color"]))


def ink(ax: Any, strength: float = 1.0) -> tuple[float, ...]:
    """Return a grey between the ground's colour, at strength 0, and the black or white on it."""
    ground = paper(ax, ax.figure, ax.figure.figure)
    full = float(ground.mean() < 0.5)
    return tuple((ground + strength * (full - ground)).tolist())


def faint(ax: Any) -> dict[str, Any]:
    """Return the style of the curves that are too many to name."""
    return {"color": ink(ax, 0.25), "linestyle": "-", "linewidth": 0.6, "zorder": 1.5}


def curve_style(k: int, ax: Any = None) -> dict[str, Any]:
    """Return the colour and dashes of curve number k. Colours that the user has set come first."""
    from matplotlib import rcParams, rcParamsDefault

    if k >= MOST_CURVES and ax is not None:
        return faint(ax)
    cycle, colors = rcParams["axes.prop_cycle"], _COLORS
    if cycle != rcParamsDefault["axes.prop_cycle"]:
        colors = cycle.by_key().get("color", colors)
    color: Any = colors[k % len(colors)]
    if color == _BLACK and ax is not None:
        color = ink(ax)
    return {"color": color, "linestyle": _DASHES[k % len(_DASHES)]}
