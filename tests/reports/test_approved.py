"""Whole reports against copies that have been read, so that no change to one goes unseen.

Other tests show that the figures are right. After a change that is meant, run this file with
APPROVE=1, and read the difference before committing it.
"""

import os
import re
from dataclasses import astuple, is_dataclass
from pathlib import Path

import pytest

from randomizer import __version__
from randomizer.reports import (
    allocation,
    arms,
    conduct,
    effects,
    guidelines,
    outcome_plots,
    posterior,
)
from randomizer.reports.closed import closed_document
from tests.reports.examples import EXAMPLES

APPROVED = Path(__file__).with_name("approved")
DECIMAL = re.compile(r"([−-]?\d+\.\d+)")


def described(value):
    """What a plot is drawn from. A long series is its length, its ends and its mean."""
    if is_dataclass(value):
        value = astuple(value)
    if isinstance(value, dict):
        value = list(value.items())
    if not isinstance(value, list | tuple):
        return f"{value + 0.0:.3f}" if isinstance(value, float) else str(value)
    value = [x for x in value if x is not None]
    if len(value) > 8 and all(isinstance(x, int | float) for x in value):
        value = [len(value), value[0], value[-1], sum(value) / len(value)]
    return f"[{' '.join(map(described, value))}]"


def lines(document):
    yield from (document.banner, re.sub("-[0-9a-f]{32}", "", document.dateline))
    for section in document.sections:
        yield f"\n# {section.title}"
        for block in section.blocks:
            match block.kind:
                case "text":
                    yield f"({block.style}) {block.text}".removeprefix("(body) ")
                case "verdict":
                    yield f"[{block.label}] {block.topic} {block.answer} {block.detail}".strip()
                case "figure":
                    yield from (f"(figure) {block.caption}", f"    {block.svg}")
                case "table":
                    yield f"(table) {block.caption}".strip()
                    yield from (
                        f"    {' | '.join(row)}".rstrip()
                        for row in [block.header, *block.rows]
                        if row
                    )


def agree(found, approved):
    """Another processor may round a last decimal the other way."""
    parts = [DECIMAL.split(line) for line in (found, approved)]
    if parts[0][::2] != parts[1][::2]:
        return False
    digits = ([int(x.replace(".", "").replace("−", "-")) for x in some[1::2]] for some in parts)
    return all(abs(a - b) <= 1 for a, b in zip(*digits, strict=True))


@pytest.mark.usefixtures("few_runs")
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_report_reads_as_approved(name, on_day, monkeypatch):
    plots = [(module, "panels") for module in (allocation, conduct, guidelines, posterior)]
    plots += [(outcome_plots, plot) for plot in ("histograms", "curves", "stacked_bars")]
    for module, plot in [*plots, (effects, "forest")]:
        monkeypatch.setattr(module, plot, lambda *content, **_: described(content))
    monkeypatch.setattr(arms, "_plot", lambda *content: described(content))
    trial, options = EXAMPLES[name](on_day)
    document = closed_document(trial.report(**options), trial.protocol)
    found = "\n".join(lines(document)).replace(f"randomizer {__version__}", "randomizer")
    path = APPROVED / f"{name}.txt"
    if os.environ.get("APPROVE"):
        path.write_text(found + "\n", "utf-8")
    pairs = zip(found.splitlines(), path.read_text("utf-8").splitlines(), strict=True)
    for line, approved in pairs:
        assert agree(line, approved), f"\nfound:    {line}\napproved: {approved}"
