"""A small, seeded version of the calibration benchmark. Tolerances are three standard errors."""

import numpy as np
import pytest

from tests.benchmarks.calibration import DEATHS_FIRST, DRIFT, late
from tests.calibration import band_rates, draw_alarms, rejections, setting


def error(rate, trials):
    return 3 * np.sqrt(rate * (1 - rate) / trials)


@pytest.mark.parametrize(
    "population",
    [
        setting("bai-hu-shen", [0.5, 0.3, 0.2], 60, **late(5)),
        setting("play-the-winner", [0.7, 0.5], 80, missing_rates=[0.3, 0], **DEATHS_FIRST),
    ],
    ids=["delay", "deaths first, and missing by arm"],
)
@pytest.mark.long
def test_bands_and_alarms_hold_their_levels(population):
    found = band_rates(population, 300, 0, runs=400)
    for band in ("corrected", "simulated", "corrected halfway"):
        assert np.abs(found[band][0] - 0.95).max() < error(0.95, 300), band
    assert found["allocation alarm"] < 0.04 + error(0.04, 300)
    assert found["draw alarm"] < 0.01 + error(0.01, 300)


def test_the_draw_check_catches_doubled_odds():
    assert draw_alarms(setting("wei", [0.5, 0.3, 0.2], 300), 300, 0, favoured=0) >= 0.95


@pytest.mark.parametrize(
    "population",
    [setting("wei", [0.2, 0.2], 60, drift=DRIFT), setting("wei", [0.5, 0.5, 0.1], 60)],
    ids=["drift", "a worse third arm"],
)
def test_the_rerandomization_test_holds_its_level(population):
    assert max(rejections(population, 400, 0, runs=199)) < 0.05 + error(0.05, 400)
