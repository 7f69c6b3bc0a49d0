"""A chart of a plan that has several parts: each part's wires, coloured by its gamma.

A part is a group of observables that runs as a smaller circuit of its own.
"""

from collections import Counter
from typing import Any

import numpy as np

from pl_wirecut._core.planning.plan import CutPlan

SHADES = ("#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7")


def draw_parts(ax: Any, plan: CutPlan, shown: int, text_size: float) -> None:
    """Draw a row for each part and a column for each wire, with an arrow at part ``shown``."""
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

    wires, parts = plan.wires, plan.parts
    column = {wire: i for i, wire in enumerate(wires)}
    gammas = [float(f"{part.gamma:.3g}") for part in parts]
    corners = np.array([[-0.5, -0.4], [0.5, -0.4], [0.5, 0.4], [-0.5, 0.4]])
    counts = Counter(gammas)
    bands = np.array_split(sorted(counts), min(len(counts), len(SHADES)))
    for band, shade in zip(bands, SHADES, strict=False):
        rows = [row for row, gamma in enumerate(gammas) if gamma in band]
        boxes = np.array([(column[wire], row) for row in rows for wire in parts[row].wires])
        span = f"{band[0]:g}" + f" to {band[-1]:g}" * (len(band) > 1)
        label = f"γ = {span}: {len(rows):,} of {len(parts):,} parts"
        # The outline keeps a box visible when it is narrower than a pixel.
        style: dict[str, Any] = {"color": shade, "linewidth": 0.6, "label": label}
        ax.add_collection(PolyCollection(boxes.reshape(-1, 1, 2) + corners, **style))
    ax.set(xlim=(-0.5, len(wires) - 0.5), ylim=(len(parts) - 0.5, -0.5))
    for axis, name in ((ax.xaxis, "wire"), (ax.yaxis, "part")):
        axis.set_major_locator(MaxNLocator(12 if name == "wire" else 6, integer=True))
        axis.set_label_text(name, size=text_size)
    ax.xaxis.set_major_formatter(lambda x, _: wires[int(x)] if 0 <= x < len(wires) else "")
    ax.tick_params(labelsize=0.85 * text_size)
    ax.plot(1, shown, "k<", ms=0.7 * text_size, transform=ax.get_yaxis_transform(), clip_on=False)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=text_size, frameon=False)
