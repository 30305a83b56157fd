"""Panels of horizontal bars. A panel is a heading, and ratios by series and workload."""

import math

from matplotlib.figure import Figure

#: Inches: the width of a panel, the height of a bar, and that of a heading with an axis.
WIDTH, BAR, FRAME = 6.0, 0.2, 1.3


def _bars(axes, heading, series):
    names = list(dict.fromkeys(name for ratios in series.values() for name in ratios))
    height, longest = 0.8 / len(series), 1.2
    for index, (label, ratios) in enumerate(series.items()):
        widths = [ratio if math.isfinite(ratio) else 0 for ratio in ratios.values()]
        places = [names.index(name) - 0.4 + (index + 0.5) * height for name in ratios]
        bars = axes.barh(places, widths, height, label=label)
        labels = [f"{width:.2f}" if width else "fails" for width in widths]
        axes.bar_label(bars, labels, padding=3, fontsize=8, bbox={"color": "white", "pad": 0})
        longest = max([longest, *widths])
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.axvline(1, color="black", linewidth=1, zorder=0)
    yardstick = "ratio" if len(series) > 1 else f"ours {label}"
    axes.set(title=heading, xlabel=f"{yardstick} (lower is better)", ylim=(len(names) - 0.4, -0.6))
    axes.set_xlim(0, (1.12 if len(series) == 1 else 1.7) * longest)  # room for labels and a legend
    if len(series) > 1:
        axes.legend(fontsize=8, loc="upper right")


def draw(panels, path):
    """Two panels a line. Each line is as tall as its bars need."""
    lines = [panels[first : first + 2] for first in range(0, len(panels), 2)] or [[]]
    bars = [max((sum(map(len, s.values())) for _, s in line), default=0) for line in lines]
    heights, columns = [FRAME + BAR * count for count in bars], max(len(lines[0]), 1)
    figure = Figure(figsize=(max(WIDTH * columns, 8), sum(heights)), layout="constrained")
    for place, panel in zip(
        figure.add_gridspec(len(lines), columns, height_ratios=heights), panels
    ):
        _bars(figure.add_subplot(place), *panel)
    figure.savefig(path, dpi=110)
