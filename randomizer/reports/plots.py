"""Plots as SVG. Each arm has its own panel, so that nothing depends on telling colours apart."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from randomizer.arrays import Floats
from randomizer.reports.canvas import drawing, svg_of, wrapped

Values = Sequence[float | None]

_ODDS_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_LEAST_SHOWN = 1e-4
_STYLES: dict[str, dict[str, object]] = {
    "main": {"color": "black", "linewidth": 1.5},
    "faint": {"color": "#6b7480", "linewidth": 0.7},
    "dashed": {"color": "#c24e00", "linewidth": 1.2, "linestyle": (0, (5, 2))},
    "dotted": {"color": "#005a8c", "linewidth": 1.2, "linestyle": (0, (1, 1.6))},
    "dashdot": {"color": "#6b7480", "linewidth": 1.0, "linestyle": (0, (6, 2, 1, 2))},
    "specks": {"color": "black", "linestyle": "none", "marker": ".", "markersize": 2.5},
    "points": {"color": "black", "linestyle": "none", "marker": "o", "markersize": 4.5},
}


@dataclass(frozen=True)
class Series:
    """A line; with `upper`, a band from `y` to that. None leaves a gap."""

    label: str
    style: str
    """One of the line styles, or `shaded` for a filled band."""
    x: Sequence[float]
    y: Values
    upper: Values | None = None


@dataclass(frozen=True)
class Panel:
    title: str
    series: Sequence[Series]


def panels(
    content: Sequence[Panel],
    x_label: str,
    y_label: str,
    *,
    y_range: tuple[float, float] | None = (0, 1),
    as_percent: bool = True,
    whole_x: bool = True,
    log_x: bool = False,
    odds: bool = False,
) -> str:
    """Panels on the same scales, at most four to a row, over one legend.

    With `odds`, y is a probability on the logit scale, and the most extreme sit at its ends.
    """
    rows = math.ceil(len(content) / 4)
    columns = math.ceil(len(content) / rows)
    height = 0.55 + 2.3 * rows
    with drawing(height) as figure:
        figure.subplots_adjust(0.085, 0.85 / height, 0.98, 1 - 0.4 / height, 0.16, 0.5)
        legend: dict[str, Artist] = {}
        first = None
        for place, panel in enumerate(content):
            axes = figure.add_subplot(rows, columns, place + 1, sharex=first, sharey=first)
            first = first or axes
            for series in panel.series:
                _draw(axes, _on_logit_scale(series) if odds else series)
            handles, labels = axes.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
            axes.set_title(wrapped(panel.title, 92 // columns - 2), fontsize=9, y=1, pad=4)
            if log_x:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:,.0f}")
                axes.xaxis.set_minor_formatter(NullFormatter())
            else:
                axes.xaxis.set_major_locator(MaxNLocator(8 // columns + 2, integer=whole_x))
            axes.grid(axis="y", color="#e3e6ea", linewidth=0.5)
            axes.set_axisbelow(True)
            axes.tick_params(labelleft=place % columns == 0)
            axes.set_ylabel("" if place % columns else y_label)
            axes.set_xlabel(x_label if place + columns >= len(content) else "")
            if odds:
                axes.set_yticks(_logit(_ODDS_TICKS), [f"{tick:g}" for tick in _ODDS_TICKS])
                axes.set_ylim(*1.08 * _logit([0, 1]))
                continue
            if y_range:
                axes.set_ylim(*y_range)
            if as_percent:
                axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        if legend:
            figure.legend([*legend.values()], [*legend], loc="lower center", ncols=5, frameon=False)
        return svg_of(figure)


def _logit(chances: Values) -> Floats:
    clipped = np.clip(np.array(chances, dtype=float), _LEAST_SHOWN, 1 - _LEAST_SHOWN)
    return np.asarray(np.log(clipped / (1 - clipped)))


def _on_logit_scale(series: Series) -> Series:
    return replace(series, y=_logit(series.y).tolist())


def dots(names: Sequence[str], content: Mapping[str, Sequence[tuple[float, float]]]) -> str:
    """A panel for each measure, with a row for each name: a share, and its margin either side."""
    rows = math.ceil(len(content) / 3)
    height = rows * (0.95 + 0.3 * len(names))
    with drawing(height) as figure:
        figure.subplots_adjust(0.2, 0.35 / height, 0.98, 1 - 0.45 / height, 0.16, 3.2 / len(names))
        for place, (title, values) in enumerate(content.items()):
            axes = figure.add_subplot(rows, 3, place + 1)
            shares, margins = zip(*values, strict=True)
            axes.errorbar(shares, range(len(names)), xerr=margins, fmt="ko", markersize=4)
            axes.set_yticks(range(len(names)), [wrapped(name, 21) for name in names])
            axes.tick_params(labelleft=place % 3 == 0)
            axes.set_ylim(len(names) - 0.5, -0.5)
            axes.set_title(wrapped(title, 26), fontsize=9)
            axes.xaxis.set_major_locator(MaxNLocator(3))
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            axes.grid(color="#e3e6ea", linewidth=0.5)
        return svg_of(figure)


def _draw(axes: Axes, series: Series) -> None:
    y = np.array(series.y, dtype=float)
    if np.isnan(y).all():
        return
    if series.style == "shaded":
        upper = np.array(series.upper, dtype=float)
        axes.fill_between(series.x, y, upper, color="#c9dfec", linewidth=0.6, label=series.label)
        return
    style = {"marker": "." if len(y) == 1 else None, **_STYLES[series.style]}
    axes.plot(series.x, y, label=series.label, **style)  # type: ignore[arg-type]
    if series.upper is not None:
        axes.plot(series.x, np.array(series.upper, dtype=float), **style)  # type: ignore[arg-type]
