"""What the plots of results and of designs share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from designopt._settings import require_instance


def axes(ax: Axes | None) -> Axes:
    """Return the user's axes, checked, or those of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    require_instance(ax, "ax", Axes)
    return ax


def plain(name: str) -> str:
    """Keep matplotlib from reading a user's name as a formula, or hiding it from the legend."""
    return str(name).replace("$", r"\$").lstrip("_")
