"""Draw the diagram of the system in docs/concepts.md."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Polygon

LAYERS, SIDE, CODES = 4, 5, 4
USERS = ((9.2, 1.3), (9.9, 0.0), (9.0, -1.25))
SLANT = 0.06

figure = Figure((9, 3.5), dpi=110, layout="constrained")
axes = figure.subplots()
axes.set(xlim=(-0.8, 11.3), ylim=(-2.25, 2.35), aspect="equal")
axes.set_axis_off()
rng = np.random.default_rng(0)
for layer in range(LAYERS):
    left = 1.5 + 1.1 * layer
    for row, column in np.ndindex(SIDE, SIDE):
        corners = [(column + a, row + b) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        points = [(left + 0.12 * c, 0.45 * r - 1.3 + SLANT * c) for c, r in corners]
        axes.add_patch(
            Polygon(points, facecolor=colormaps["Blues"](0.1 + rng.integers(CODES) / CODES), edgecolor="0.3")
        )
    axes.annotate("", (left - 0.06, 0), (left - 0.45, 0), arrowprops={"arrowstyle": "->"})
    axes.text(left - 0.25, 0.13, "W" if layer else "W1", ha="center", fontsize=8)
for user, (x, y) in enumerate(USERS):
    colour = f"C{user + 1}"
    axes.plot(0.4, 0.6 - 0.6 * user, ">", color=colour, markersize=13)
    axes.add_patch(Polygon([(5.55, 0), (x, y + 0.28), (x, y - 0.28)], color=colour, alpha=0.2, linewidth=0))
    axes.add_patch(Ellipse((x, y), 1.0, 0.62, facecolor="white", edgecolor=colour, linestyle="--"))
    axes.plot(x, y, "o", color=colour)
labels = {
    0.2: "K antennas,\none stream each",
    3.45: "The SIM: L layers of N atoms",
    9.4: "One drop: K users",
}
for x, label in labels.items():
    axes.text(x, -1.75, label, ha="center", va="top", fontsize=10)
pointer: dict[str, Any] = {"arrowprops": {"arrowstyle": "-", "color": "0.3"}, "ha": "center", "fontsize": 9}
axes.annotate("An atom. Its code (shade)\nsets its phase shift", (2.9, 0.95), (2.4, 1.75), **pointer)
axes.annotate("Statistical CSI: where a user's signal\ncomes from on average", (8.8, 1.48), (7.2, 1.85), **pointer)
figure.savefig("docs/figures/system.png")
