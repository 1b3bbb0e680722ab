"""Trials with chosen results, and their reports as the words that a board reads."""

import datetime as dt
import html
import re
from pathlib import Path

from randomizer.reports.document import Document, Section
from randomizer.reports.html import render_html
from randomizer.reports.summary import summary_blocks
from randomizer.trial import writer as clock


def day(number):
    return (dt.date(2020, 1, 1) + dt.timedelta(number)).isoformat()


def add(trial, factors=None, **by_arm):
    """Successes of so many patients, by arm. Arms and outcomes are spread evenly over time."""
    return give(
        trial,
        factors,
        **{
            arm: ["success" if (i + 1) * won // n > i * won // n else "failure" for i in range(n)]
            for arm, (won, n) in by_arm.items()
        },
    )


def give(trial, factors=None, endpoint=None, **by_arm):
    """Each arm's values. None is pending, and (days, True) a censored time."""
    turns = [((i + 0.5) / len(xs), arm, x) for arm, xs in by_arm.items() for i, x in enumerate(xs)]
    with trial.engine.writing() as writer:
        for _, arm, value in sorted(turns, key=lambda turn: turn[:2]):
            patient = f"P{writer.trial_state.standing.patients + 1}"
            writer.enter(patient, arm, factors or {}, "By hand", date=clock.now()[:10])
            if value is not None:
                value, censored = value if isinstance(value, tuple) else (value, False)
                writer.respond(patient, value, endpoint=endpoint, censored=censored)
    return trial


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def sections(path):
    parts = re.split("<h2[^>]*>(.*?)</h2>", Path(path).read_text())
    return dict(zip(parts[1::2], map(words, parts[2::2]), strict=True))


def printed(blocks):
    page = render_html(Document("", "", "", [Section("", list(blocks))]))
    return words(page.split("</h2>")[1])


def first_page(trial, **keys):
    """The report, and its first page but for the plot."""
    report = trial.report(**keys)
    return report, printed(summary_blocks(report, plotted=False))


def codes(trial):
    """Each arm's name in a coded report."""
    trial.report("coded.json", coded=True)
    rows = Path("coded-codes.csv").read_text("utf-8-sig").splitlines()[1:]
    return dict(row.split(",")[::-1] for row in rows)
