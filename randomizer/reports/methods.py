"""The closed report's account of its own methods."""

from collections.abc import Iterator

from randomizer.monitoring.closed import ClosedReport
from randomizer.monitoring.timeline import DROPPED, OPEN

_BANDS = {
    "corrected_band": "Corrected band: the expansion behind the limit theorem of Bai and Hu "
    "(2005), stopped at this trial's size. It follows the design from its real start with the "
    "outcomes estimated so far, with each response arriving when it did, and allows for those "
    "rates coming from the same data.",
    "planned_band": "Planned band: the corrected band at the protocol's rates, or the limit law's "
    "for a rule that has none. Leaving it suggests that the rates differ from the plan.",
    "finite_band": "Simulated band: the design is run 1,500 to 2,000 times at the estimated rates, "
    "with this trial's own order of patients, delays and missing outcomes. Each run is then "
    "adjusted to this trial's estimates. The verdict takes the arm and stratum that is furthest "
    "out among these runs, and calls for action if at most 4% of them have one as far.",
    "limit": "Limit: the share that an arm would get in the long run at the estimated rates. The "
    "limit band is the theorem's own, which a trial of ordinary size can be far from.",
}
"""By the field of an arm's share that each explains."""
_DRAWS = (
    "Draw check: a running measure of the evidence that some arm comes up more or less often than "
    "its recorded probabilities say. It assumes nothing about the success rates."
)
_COMPARISONS = (
    "Comparisons: the pooled test compares an arm with the reference among patients of one stratum "
    "who could have had either. The test by period also keeps to patients who were enrolled at "
    "about the same time, so that a drift in the patients barely moves it. The re-randomization "
    "test keeps every patient's outcome and the order of events, and runs the design again. "
    "Adjustment is by Holm's method. Intervals do not allow for the adaptation."
)
_TESTS = {
    "rate": "Rates: Mantel and Haenszel's test and weights, or with neither strata nor periods the "
    "pooled z. A rate's interval is Wilson's, and a difference's has Sato's variance. A risk "
    "ratio's is by Greenland and Robins, and an odds ratio's by Robins, Breslow and Greenland. "
    "With a margin, or at a rate of 0 or 100%, a difference and a risk ratio have Miettinen and "
    "Nurminen's score intervals.",
    "mean": "Means: Welch's test and interval, in which each arm keeps its own variance. The "
    "guidelines go by z, the normal value with the same p as Welch's t.",
    "hazard": "Times: the log-rank test and Cox's hazard ratio, for each pair of arms alone. The "
    "pooled interval is Wald's. By period, z is corrected for the skew that unequal arms give it, "
    "and the interval has the ratios that Cox's score test accepts with the same correction.",
}
_BOUNDARIES = (
    "Boundaries: Lan–DeMets, with the share of the planned responses, or events, as the "
    "information. Only a formal look spends error; printing this report spends none. An interval "
    "that allows for the looks has the level that belongs to that look's boundary."
)
_POWER = (
    "Conditional power: the chance of crossing a later boundary, or with none, of a significant "
    "result at the planned end. It takes the remaining patients to go to the arms that are not "
    "dropped, in the same proportions as while those were all open. If the rule leans further "
    "to one arm, as Thompson sampling does, the true chance is lower. The present trend is itself "
    "uncertain, most of all early in a trial."
)
_MODELS = {
    "rate": "a Beta distribution for its rate",
    "mean": "a normal model with an unknown variance",
    "hazard": "an exponential model with a gamma prior, so its median is not Kaplan–Meier's",
}
_POSTERIOR = (
    "Posterior: each arm has {}. It pools the strata and periods, and rests on every outcome that "
    "is known. The table gives its median. Probabilities are found by quadrature. The chance of "
    "winning at the last look is the predictive probability, by a normal approximation in which "
    "the open arms go on sharing the patients as they have."
)
_SHARED = (
    "A probability of beating the control rests only on the patients who could have had both arms, "
    "and one of being best on those who could have had every arm that is still in."
)


def methods_of(report: ClosedReport) -> Iterator[str]:
    shares = [arm for stratum in report.strata for arm in stratum.arms]
    for field, words in _BANDS.items():
        if any(getattr(share, field) is not None for share in shares):
            yield words
    yield from (_DRAWS, _COMPARISONS)
    yield from dict.fromkeys(_TESTS[result.analysis.scale] for result in report.endpoints)
    if report.guideline:
        yield _BOUNDARIES
    if report.posterior:
        yield _POSTERIOR.format(_MODELS[report.analysis.scale])
        states = {span.state for arm in report.timeline for span in arm.spans} - {OPEN, DROPPED}
        if report.exclusions or states or any(arm.added for arm in report.timeline):
            yield _SHARED
    if report.conditional_power:
        yield _POWER
    yield f"Made by randomizer {report.version}."
