"""Plots of a result, for notebooks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mor_plugins.errors import UnsupportedError, optional_library

if TYPE_CHECKING:
    from mor_plugins.results import Reduction


def leading_values(values: np.ndarray, order: int) -> np.ndarray:
    """The singular values that show where the order cuts them, over the largest."""
    return np.asarray(values[: max(4 * order, 30)] / (values.max() or 1.0))


def plot_singular_values(result: Reduction, axes: Any) -> Any:
    """See `Reduction.plot_singular_values`."""
    blocks = [block for block in result.replaced if len(block.facts.get("singular_values", ()))]
    if not blocks:
        raise UnsupportedError(
            f"the method {result.method} gives no singular values: bt, bilinear-bt, empirical-bt"
            " and the pod methods do"
        )
    if axes is None:
        axes = optional_library("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for block in blocks:
        values = leading_values(np.asarray(block.facts["singular_values"], float), block.order)
        label = f"{block.name}: {block.method}, order {block.order}".replace("$", r"\$")
        (dots,) = axes.semilogy(np.arange(1, len(values) + 1), values, "o", label=label)
        axes.axvline(block.order + 0.5, color=dots.get_color(), linestyle="--")
    axes.set(xlabel="number of the state", ylabel="singular value, over the largest")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(True, alpha=0.3)
    axes.legend()
    return axes.figure
