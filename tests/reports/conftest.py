import pytest

from randomizer.monitoring import closed, stopping
from randomizer.trial import writer
from tests.reports.pages import day


@pytest.fixture
def on_day(monkeypatch):
    """Sets the clock, which starts at day 0: 2020-01-01."""

    def set_to(number):
        monkeypatch.setattr(writer, "now", lambda: f"{day(number)}T12:00:00.000000Z")

    set_to(0)
    return set_to


@pytest.fixture
def few_runs(monkeypatch):
    """For tests that do not need a precise simulated level or p-value."""
    monkeypatch.setattr(closed, "RUNS", 200)
    monkeypatch.setattr(stopping, "_TRIALS", 400)
