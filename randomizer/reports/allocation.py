"""A stratum's allocation and urn in the closed report."""

from collections.abc import Iterable, Iterator, Sequence

from randomizer.monitoring.allocation import Share, StratumReport
from randomizer.monitoring.closed import STRATA_OVER_TIME, ClosedReport
from randomizer.reports.document import Block, Figure, Table, Text
from randomizer.reports.formats import count, interval, number, percent, span
from randomizer.reports.listings import MATRIX_KEY, matrix_table
from randomizer.reports.plots import Panel, Series, panels

_LABELS = {
    "corrected_band": "Corrected band",
    "finite_band": "Simulated band",
    "planned_band": "Planned band",
    "asymptotic_band": "Limit band",
}
_MAIN = ("corrected_band", "finite_band")
_OUTLIERS = 10


def allocation_blocks(report: ClosedReport) -> Iterator[Block]:
    if report.model_updates is not None and report.patients:
        yield Text(
            "No band applies: the probabilities came from the trial's own model, which cannot be "
            "run again here. Whatever the model, an arm should be drawn about as often as its "
            "probabilities add up to."
        )
        yield draw_table(report, "")
    else:
        yield Text(_introduction(report) if report.patients else "There are no patients yet.")
    used = sum(stratum.patients > 0 for stratum in report.strata)
    if used > 1:
        yield _table("Share of patients in all strata together", "Patients", report.overall.arms)
    if used > STRATA_OVER_TIME and report.model_updates is None:
        yield from _outliers(report)
    for stratum in _with_headings(report):
        if isinstance(stratum, Text):
            yield stratum
            continue
        yield _table("Share of patients at the cut-off", "Patients", stratum.arms)
        yield from (Text(n, "note") for n in stratum.notes if n not in stratum.limit_notes)
        if stratum.over_time:
            svg = share_plot(stratum, [moment.arms for moment in stratum.over_time], "patients")
            yield Figure("Each arm's share of the patients, as the trial went on.", svg)
    if 0 < used < len(report.strata):
        empty = count(len(report.strata) - used, "stratum", "strata")
        yield Text(f"No patients yet in {empty}.", "note")


def draw_table(report: ClosedReport, caption: str) -> Table:
    draws = report.draw_check
    rows = [
        (arm, f"{drawn:,}", number(expected, 1), span(usual, 0))
        for arm, drawn, expected, usual in zip(
            report.arms, draws.drawn, draws.expected, draws.ranges, strict=True
        )
    ]
    usual_range = f"Range of {100 * report.level:g}% of correctly run trials"
    return Table(caption, ("Arm", "Times drawn", "Sum of its probabilities", usual_range), rows)


def outside(report: ClosedReport, band: str) -> list[tuple[StratumReport, Share]]:
    """The furthest out first, in patients. Two arms mirror each other, and keep their order."""

    def beyond(stratum: StratumReport, arm: Share) -> float:
        (low, high), share = getattr(arm, band), arm.share or 0
        return round(float(stratum.patients * max(low - share, share - high)), 6)

    found = [
        (s, arm) for s in report.strata for arm in s.arms if arm.is_outside(getattr(arm, band))
    ]
    return sorted(found, key=lambda pair: -beyond(*pair))


def _outliers(report: ClosedReport) -> Iterator[Block]:
    sizes = sorted(stratum.patients for stratum in report.strata if stratum.patients)
    furthest: dict[str, tuple[StratumReport, Share]] = {}
    for stratum, arm in outside(report, "finite_band"):
        furthest.setdefault(stratum.name, (stratum, arm))
    found = "In none of them is an arm outside its simulated band."
    if furthest:
        found = (
            f"In {len(furthest):,} of them an arm is outside its simulated band; among so many, "
            "chance alone puts some there."
        )
    yield Text(
        f"There are {len(sizes):,} strata with patients, from {sizes[0]:,} to {sizes[-1]:,} in "
        f"each. {found} The largest stratum is shown in full, and the report's JSON has them all."
    )
    rows = [
        (
            s.name,
            arm.name,
            f"{arm.count:,} of {s.patients:,}",
            percent(arm.share),
            interval(arm.finite_band),
        )
        for s, arm in list(furthest.values())[:_OUTLIERS]
    ]
    if rows:
        header = ("Stratum", "Arm", "Patients", "Share", _LABELS["finite_band"])
        yield Table("The strata that are furthest out", header, rows, text_columns=2)


def _introduction(report: ClosedReport) -> str:
    bands = _present([arm for stratum in report.strata for arm in stratum.arms], _LABELS)
    lines = [
        "A correctly run trial of this design, with these outcomes, has an arm's share inside "
        f"its band {100 * report.level:g} times in 100."
    ]
    if "corrected_band" in bands:
        lines.append(
            "The corrected band is worked out from the design's theory, for this trial's size and "
            "history; the expected share is its middle. The simulated band checks it by running "
            "the design many times."
        )
    lines.append(
        "A correctly run trial often leaves a band on the way, so only the cut-off counts."
    )
    if "planned_band" in bands:
        lines.append("The planned band is where the protocol's own planning figures would put it.")
    return " ".join(lines)


def mechanism_blocks(report: ClosedReport) -> Iterator[Block]:
    for stratum in _with_headings(report):
        if isinstance(stratum, Text):
            yield stratum
        else:
            yield from _mechanism(stratum, report.arms, bool(report.exclusions))


def _with_headings(report: ClosedReport) -> Iterator[StratumReport | Text]:
    """Those that are shown in full: all, or of many only the largest."""
    shown = [stratum for stratum in report.strata if stratum.patients]
    if len(shown) > STRATA_OVER_TIME:
        shown = [max(shown, key=lambda stratum: stratum.patients)]
    for stratum in shown:
        if len(report.strata) > 1:
            yield Text(f"{stratum.name} ({count(stratum.patients, 'patient')})", "heading")
        yield stratum


def _mechanism(stratum: StratumReport, arms: Sequence[str], barred: bool) -> Iterator[Block]:
    moments = stratum.over_time
    if any(arm.limit is not None for arm in stratum.arms):
        yield _limits(stratum)
    yield from (Text(note, "note") for note in stratum.limit_notes)
    if moments and stratum.probabilities:
        x, paths = list(stratum.probabilities), zip(*stratum.probabilities.values(), strict=True)
        style = "specks" if barred else "main"  # Those jump from one patient to the next.
        content = [Panel(a, [Series("", style, x, p)]) for a, p in zip(arms, paths, strict=True)]
        caption = "The probability that each patient had of being given each arm."
        yield Figure(caption, panels(content, "Patient", "Probability"))
    if stratum.urn:
        yield _table("Share of the urn at the cut-off", "Balls", stratum.urn)
        if moments:
            svg = share_plot(stratum, [moment.urn or () for moment in moments], "balls")
            yield Figure("Each arm's share of the balls in the urn.", svg)
    if not stratum.generating_matrix:
        return
    caption = f"Estimated generating matrix {MATRIX_KEY}"
    yield matrix_table(caption, arms, stratum.generating_matrix)
    line = f"Its τ is {number(stratum.tau, 2)}. The nearer τ is to 1, the longer early luck lasts."
    if not moments:
        yield Text(line, "note")
        return
    final = [cell for row in stratum.generating_matrix for cell in row]
    cells = ([cell for row in moment.generating_matrix or () for cell in row] for moment in moments)
    gaps = [max(abs(a - b) for a, b in zip(then, final, strict=True)) for then in cells]
    x = [moment.patients for moment in moments]
    recent = number(max(gaps[len(gaps) // 2 :]), 2)
    line += f" In the later half of the trial no entry was over {recent} from its present value."
    tau = [Series("", "main", x, [moment.tau for moment in moments])]
    content = [
        Panel(
            "τ",
            [
                *tau,
                Series(
                    "τ = 1/2, above which there is no normal limit", "dashed", x, [0.5] * len(x)
                ),
            ],
        ),
        Panel("Largest gap from the present matrix", [Series("", "main", x, gaps)]),
    ]
    svg = panels(content, "Patients", "", y_range=None, as_percent=False)
    yield Figure(f"How the estimated generating matrix has settled. {line}", svg)


def _present(shares: Sequence[Share], bands: Iterable[str]) -> list[str]:
    return [band for band in bands if any(getattr(share, band) for share in shares)]


def _table(caption: str, unit: str, arms: Sequence[Share]) -> Table:
    bands, digits = _present(arms, (*_MAIN, "planned_band")), 0 if unit == "Patients" else 1
    shares = {"Share": "share", **({"Expected": "expected"} if "corrected_band" in bands else {})}
    rows = [
        (
            arm.name,
            number(arm.count, digits),
            *(percent(getattr(arm, key)) for key in shares.values()),
            *(interval(getattr(arm, band)) for band in bands),
        )
        for arm in arms
    ]
    return Table(caption, ("Arm", unit, *shares, *(_LABELS[band] for band in bands)), rows)


def _limits(stratum: StratumReport) -> Table:
    header, rows = ["Arm"], [[arm.name] for arm in stratum.arms]
    for unit, shares in (("patients", stratum.arms), ("balls", stratum.urn)):
        if shares:
            header += [f"Limit: {unit}", _LABELS["asymptotic_band"]]
            for row, share in zip(rows, shares, strict=True):
                row += [percent(share.limit), interval(share.asymptotic_band)]
    return Table("Shares in the long run, at the rates so far", header, rows)


def share_plot(stratum: StratumReport, moments: Sequence[Sequence[Share]], unit: str) -> str:
    """The leading band is shaded, and the one that checks it dashed."""
    x, content = [moment.patients for moment in stratum.over_time], []
    for path in zip(*moments, strict=True):
        series = []
        for band, style in zip(_present(path, _MAIN), ("shaded", "dashed"), strict=False):
            low, high = zip(*(getattr(point, band) for point in path), strict=True)
            series.append(Series(_LABELS[band], style, x, low, high))
        series.append(Series("Observed", "main", x, [point.share for point in path]))
        content.append(Panel(path[0].name, series))
    return panels(content, "Patients", f"Share of {unit}")
