"""Forest plots: a row for each arm, and a strip for each measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from randomizer.reports.canvas import drawing, svg_of, wrapped


class Mark(NamedTuple):
    value: float | None
    interval: tuple[float, float] | None
    otherwise: str = "no estimate"


@dataclass(frozen=True)
class Strip:
    title: str
    marks: Sequence[Mark]
    null: float | None = None
    """No effect: 0, or 1 for a ratio, which is drawn on a log scale."""
    favour: int = 0
    """The side on which the arm is better: 1 for the right."""
    percent: bool = False
    margins: Sequence[float] = ()
    banded: bool = False
    """Whether the interval is a band for the value to fall in, and not a margin around it."""


def forest(names: Sequence[str], strips: Sequence[Strip]) -> str:
    height = 0.8 + 0.25 * len(names) + 0.08 * sum("\n" in wrapped(name, 20) for name in names)
    with drawing(height) as figure:
        figure.subplots_adjust(0.19, 0.45 / height, 0.975, 1 - 0.3 / height, 0.14)
        row = figure.subplots(1, len(strips), sharey=True, squeeze=False)[0]
        for axes, strip in zip(row, strips, strict=True):
            _draw(axes, strip, 78 // len(strips) + 4)
        row[0].set_yticks(range(len(names)), [wrapped(name, 20) for name in names], linespacing=0.9)
        row[0].set_ylim(len(names) - 0.5, -0.5)
        return svg_of(figure)


def _draw(axes: Axes, strip: Strip, width: int) -> None:
    for y, (value, interval, otherwise) in enumerate(strip.marks):
        if interval and strip.banded:
            axes.fill_betweenx([y - 0.3, y + 0.3], *interval, fc="#c9dfec", ec="#5b8aa6", lw=0.6)
        elif interval:
            axes.plot(interval, [y, y], color="black", linewidth=1.3, solid_capstyle="butt")
        if value is None:
            place = axes.get_yaxis_transform()
            axes.text(0.02, y, otherwise, transform=place, va="center", color="#49515c", size=7.5)
        else:
            axes.plot(value, y, "ko" if strip.banded else "ks", markersize=4.5)
    if strip.null is not None:
        axes.axvline(strip.null, color="#49515c", linewidth=0.8)
    for margin in strip.margins:
        axes.axvline(margin, color="#c24e00", linewidth=1.2, linestyle=(0, (4, 2)))
    axes.set_title(wrapped(strip.title, 2 * width).split("\n")[0], fontsize=8.5, pad=4)
    axes.tick_params(left=False)
    axes.spines["left"].set_visible(False)
    _scale(axes, strip)
    if strip.favour:
        words = "arm better →" if strip.favour > 0 else "← arm better"
        axes.set_xlabel(words, loc="right" if strip.favour > 0 else "left", size=7.5, labelpad=2)


def _scale(axes: Axes, strip: Strip) -> None:
    ends = [
        x for mark in strip.marks for x in (mark.value, *(mark.interval or ())) if x is not None
    ]
    ends += strip.margins
    if strip.null == 1:
        reach = min(max([0.2, *(abs(math.log(end)) for end in ends if end)]) * 1.08, 50)
        axes.set_xscale("log")
        axes.set_xlim(math.exp(-reach), math.exp(reach))
        steps = (1.1, 1.25, 2, 4, 5, 10, *(10.0**power for power in range(2, 22)))
        step = max(step for step in steps if math.log(step) <= reach)
        axes.set_xticks([1 / step, 1, step])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        if strip.null == 0:
            reach = max(map(abs, ends), default=0) * 1.08 or 1
            axes.set_xlim(-reach, reach)
        else:
            axes.set_xlim(0, 1)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    scale, unit = (100, "%") if strip.percent else (1, "")
    label = FuncFormatter(
        lambda x, _: f"{float(f'{scale * x:.3g}') + 0.0:,g}{unit}".replace("-", "−")
    )
    axes.xaxis.set_major_formatter(label)
