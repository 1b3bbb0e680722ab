"""How the arms did on an endpoint: histograms, stacked bars and Kaplan–Meier curves."""

import math
from collections.abc import Sequence
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from randomizer.monitoring.outcomes import Outcomes
from randomizer.reports.canvas import drawing, svg_of, wrapped

_COLOURS = ("black", "#c24e00", "#005a8c", "#6b7480", "#1a7f37")
_DASHES = ("solid", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 2, 1, 2)))
_MOST_MARKS = 150


def histograms(arms: Sequence[Outcomes], edges: Sequence[float], label: str) -> str:
    """One above another on the same scale, each with its mean."""
    height = 0.75 + 0.95 * len(arms)
    with drawing(height) as figure:
        figure.subplots_adjust(0.24, 0.55 / height, 0.98, 1 - 0.1 / height, hspace=0.15)
        rows = figure.subplots(len(arms), sharex=True, sharey=True, squeeze=False)[:, 0]
        for axes, arm in zip(rows, arms, strict=True):
            shares = np.divide(arm.histogram or 0, max(arm.responses, 1))
            axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color="#9dc3d9", ec="white")
            if arm.mean is not None:
                axes.axvline(arm.mean, color="black", linewidth=1.5)
            name = f"{wrapped(arm.name, 18)}\n(n = {arm.responses:,})"
            axes.set_ylabel(name, rotation=0, ha="right", va="center", labelpad=14)
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.yaxis.set_major_locator(MaxNLocator(2))
        rows[-1].set_xlabel(wrapped(label, 90))
        return svg_of(figure)


def stacked_bars(arms: Sequence[Outcomes]) -> str:
    """The outcomes in order, the best on the left and darkest."""
    outcomes = list(arms[0].counts)
    legend_rows = math.ceil(len(outcomes) / 4)
    height = 0.55 + 0.3 * legend_rows + 0.45 * len(arms)
    shades = np.linspace(0.9, 0.1, len(outcomes))
    with drawing(height) as figure:
        figure.subplots_adjust(0.22, (0.4 + 0.3 * legend_rows) / height, 0.97, 1 - 0.05 / height)
        axes, left, bars = figure.add_subplot(), np.zeros(len(arms)), []
        for outcome, shade in zip(outcomes, shades, strict=True):
            shares = [arm.counts[outcome] / max(arm.responses, 1) for arm in arms]
            colour = matplotlib.colormaps["Blues"](shade)
            bars.append(axes.barh(range(len(arms)), shares, 0.7, left, color=colour, ec="#444"))
            words = [f"{share:.0%}" if share >= 0.045 else "" for share in shares]
            ink = "white" if shade > 0.6 else "black"
            axes.bar_label(bars[-1], words, label_type="center", color=ink)
            left = left + shares
        names = [f"{wrapped(arm.name, 18)} (n = {arm.responses:,})" for arm in arms]
        axes.set_yticks(range(len(arms)), names)
        axes.set(xlim=(0, 1), ylim=(len(arms) - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        labels = [wrapped(outcome, 22) for outcome in outcomes]
        figure.legend([bar[0] for bar in bars], labels, loc="lower center", ncols=4, frameon=False)
        return svg_of(figure)


def curves(arms: Sequence[Outcomes], ticks: Sequence[float], rising: bool) -> str:
    """Kaplan–Meier, over the numbers at risk. For a good event the curves rise to its share."""
    table, legend = 0.3 + 0.27 * len(arms), 0.1 + 0.3 * math.ceil(len(arms) / 4)
    height = 3.0 + table + legend
    with drawing(height) as figure:
        axes = figure.add_axes((0.22, (table + 0.5) / height, 0.74, 2.45 / height))
        styles = zip(arms, cycle(_COLOURS), cycle(_DASHES))
        lines = [_curve(axes, arm, colour, dashes, rising) for arm, colour, dashes in styles]
        axes.set(xlabel="Days since allocation", ylim=(-0.02, 1.02), xticks=ticks)
        axes.set_xlim(0, max(axes.get_xlim()[1], 1e-6))
        axes.set_ylabel("Have had the event" if rising else "Free of the event")
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.grid(axis="y", color="#e3e6ea", linewidth=0.5)
        figure.text(0.02, (table - 0.15) / height, "Number at risk", weight="bold")
        for row, arm in enumerate(arms, 1):
            y = (table - 0.12 - 0.27 * row) / height
            figure.text(0.02, y, wrapped(arm.name, 20), va="center", linespacing=0.95)
            for tick, at_risk in zip(ticks, arm.at_risk or (), strict=True):
                x = 0.22 + 0.74 * tick / axes.get_xlim()[1]
                figure.text(x, y, f"{at_risk:,}", ha="center", va="center")
        names = [wrapped(arm.name, 22) for arm in arms]
        figure.legend(lines, names, loc="upper center", ncols=4, frameon=False, handlelength=3)
        return svg_of(figure)


def _curve(axes: Axes, arm: Outcomes, colour: str, dashes: object, rising: bool) -> Line2D:
    days, free = np.array([(0, 1), *(arm.survival or ())], dtype=float).T
    censored = np.array(arm.censored_days or ())
    y = 1 - free if rising else free
    x = np.append(days, max(days[-1], censored.max(initial=0)))
    style = {"color": colour, "linestyle": dashes, "linewidth": 1.4, "drawstyle": "steps-post"}
    [line] = axes.plot(x, np.append(y, y[-1]), **style)  # type: ignore[arg-type]
    marks = censored[:: math.ceil(len(censored) / _MOST_MARKS) or 1]
    axes.plot(marks, y[days.searchsorted(marks, "right") - 1], "|", color=colour, ms=5, mew=0.6)
    return line
