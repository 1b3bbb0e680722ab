"""What a file says of patients who were allocated elsewhere, and in what order they were."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from randomizer.exchange import doubts
from randomizer.exchange.cells import same_code
from randomizer.exchange.codes import Codes, yes_or_no
from randomizer.exchange.date_forms import time_of_day
from randomizer.exchange.headers import Column, plain
from randomizer.exchange.ids import Ids
from randomizer.exchange.layout import Layout, Options
from randomizer.exchange.table import Table
from randomizer.exchange.values import Found, Wanted, date_keys, outcomes_in
from randomizer.inputs.text import fold, match, quote
from randomizer.protocol import Protocol
from randomizer.protocol.importing import NO_ARM
from randomizer.trial.patients import Allocation

_NEVER_RANDOMIZED = (
    *("screen failure", "screen fail", "screening failure", "scrnfail"),
    *("not assigned", "notassgn", "not randomized", "not randomised"),
)
_NOT_AN_ARM = "\0"


@dataclass
class Listed:
    """What the rows of one patient say."""

    patient: str
    row: int
    """The first that gives an arm."""
    rows: list[int] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    found: list[Found] = field(default_factory=list)
    time: int | None = None
    """Of the day of allocation."""


def layout_of(protocol: Protocol, options: Options) -> Layout:
    """--map serves for arms and factors' levels too, where its target can only be one of them."""
    layout = Layout(protocol, options)
    columns = {"arm": protocol.arms} | {f"factor {x}": y for x, y in protocol.factors.items()}
    meanings = Counter(
        fold(name) for names in (*columns.values(), layout.outcomes) for name in names
    )
    codes, arm_codes, recode = {}, {}, {x: dict(y) for x, y in (layout.given.recode or {}).items()}
    for code, name in layout.given.codes.items():
        key = next((key for key, names in columns.items() if fold(name) in map(fold, names)), None)
        if key == "arm" and fold(name) not in map(fold, layout.outcomes):
            arm_codes[code] = name
        elif key and meanings[fold(name)] == 1 and not name.isdecimal():
            recode.setdefault(key, {})[code] = name
        else:
            codes[code] = name
    arm_codes |= layout.given.arm_codes
    return Layout(protocol, {**options, "codes": codes, "arm_codes": arm_codes, "recode": recode})


def columns_of(layout: Layout, wanted: list[Wanted]) -> dict[str, Column]:
    factors = tuple(layout.protocol.factors)
    named = {
        match(f, factors, "factor"): name for f, name in layout.settings.factor_columns.items()
    }
    columns = {
        "patient": layout.column("patient"),
        "arm": layout.column("arm"),
        "date": layout.column("allocation_date", "--date-column", required=False),
    }
    for one in wanted:
        columns |= one.columns(layout, layout.expects_outcomes, date_option="")
    if layout.protocol.double_blind:
        columns["kit"] = layout.column("kit", required=False, spare=True)
    for factor in factors:
        option = f"--factor-column {factor}=COLUMN"
        columns[f"factor {factor}"] = Column(
            f"factor {factor}", option, [[named.get(factor, factor)]], exact=factor in named
        )
    for name in layout.protocol.questions or ():
        columns[f"answer {name}"] = Column(f"answer {name}", f"the header {name}", [[name]], False)
    return columns


def _arms(table: Table, layout: Layout) -> Codes:
    arms, given, blanks = layout.protocol.arms, layout.settings.arm_codes, [*_NEVER_RANDOMIZED]
    if NO_ARM not in map(fold, arms):
        blanks += [code for code, name in given.items() if fold(name) == NO_ARM]
        given = {code: name for code, name in given.items() if fold(name) != NO_ARM}
    # NA is R's blank, and also noradrenaline.
    seen = {same_code(values["arm"]) for _, values in table.rows}
    if not any(fold(arm).startswith("n") and same_code(arm) not in seen for arm in arms):
        blanks += ["na", "."]
    option = f"--arm-map CODE=ARM, or CODE={NO_ARM} for a patient who was not randomized"
    return Codes("arm", arms, given, option, dict.fromkeys(blanks, _NOT_AN_ARM))


def _times(table: Table) -> dict[int, str]:
    """By row, where the time of day has a column of its own."""
    named = re.compile("(allocation|randomi[sz]ation|rand)?time(of(allocation|randomi[sz]ation))?")
    places = [n for n in table.others if named.fullmatch(plain(table.header[n]))]
    return {row: cell for row, (cell,) in table.cells(places[0]).items()} if places else {}


def listed_in(
    table: Table, layout: Layout, wanted: list[Wanted], known: Mapping[str, Allocation]
) -> list[Listed]:
    """In the order of the rows."""
    protocol, ids = layout.protocol, Ids(table, known, layout.settings.id_width)
    arms, readers = _arms(table, layout), {}
    for factor, levels in protocol.factors.items():
        option = f"--recode {factor}:CODE=LEVEL"
        readers[f"factor {factor}"] = Codes(f"level of {factor}", levels, {}, option)
    for name in protocol.questions or ():
        if (key := f"answer {name}") in table.headers:
            option, usual = f"--recode {name}:CODE=yes", yes_or_no("yes", "no")
            readers[key] = Codes(f"answer to {name}", ("yes", "no"), {}, option, usual)
        else:
            table.notes.append(f"No column answers {quote(name)}, so it bars nobody in this file.")
    for key in ("arm", *readers):
        doubts.check_checkbox(table, key)
        doubts.check_short_rows(table, key, lambda _: False)
    dates = layout.dates(table, ["date", *date_keys(table, wanted)])
    outcomes, listed = outcomes_in(table, wanted, layout, dates), dict[str, Listed]()
    times = _times(table)
    # In a row for each visit, a plain date beside an outcome and no arm is the outcome's.
    undated = [one.date for one in wanted if one.date not in table.headers]
    undated *= plain(table.headers.get("date", "")) == "date"
    for row, values in table.rows:
        if not (patient := ids.read(row, values["patient"])):
            continue
        one = listed.setdefault(fold(patient), Listed(patient, row))
        one.rows.append(row)
        facts = {key: codes.read(table, row, key, values[key]) for key, codes in readers.items()}
        if (arm := arms.read(table, row, "arm", values["arm"])) in protocol.arms:
            cell = values.get("date", "")
            if "arm" not in one.facts:
                one.row, one.time = row, time_of_day(f"{cell} {times.get(row, '')}")
                if patient not in ids:
                    ids.check_new(row, patient)
            facts |= {"arm": arm, "date": dates.read(row, "date", cell), "kit": values.get("kit")}
        for key, value in facts.items():
            if value and one.facts.setdefault(key, value) != value:
                message = f"It differs from an earlier row of patient {quote(patient)}"
                table.problem(row, key, f"{message}, row {one.rows[0]}.")
        for reader in outcomes:
            own = {} if values["arm"] else dict.fromkeys(undated, values["date"])
            reader.read(row, one.patient, values | own)
    for reader in outcomes:
        reader.check_visits()
    doubts.check_one_person(table, {n: x.patient for x in listed.values() for n in x.rows}, known)
    for one in listed.values():
        one.found = [x.found[one.patient] for x in outcomes if one.patient in x.found]
        for reader in outcomes:
            reader.check_start(one.patient, one.facts.get("date"))
    return sorted(listed.values(), key=lambda one: one.row)


def in_order_of_allocation(table: Table, listed: list[Listed], matters: bool) -> list[Listed]:
    """By date, if the rows are not. It `matters` where probabilities are worked out from it."""
    timed = all(one.time is not None for one in listed)

    def moment(one: Listed) -> int:
        day = dt.date.fromisoformat(one.facts["date"]).toordinal()
        return 86_400 * day + (one.time or 0) * timed

    dated = [one for one in listed if "date" in one.facts]
    late = next((b for a, b in pairwise(dated) if moment(b) < moment(a)), None)
    if late is None or "row-order" in table.accepted:
        return listed
    if len(dated) < len(listed):
        message = (
            "The rows are not in date order, and some have no date, so the order of allocation is "
            "not known. Give each a date; or if the rows are in that order"
        )
        table.doubt("row-order", late.row, "date", message)
        return listed
    table.notes.append("The rows are not in date order, so the patients are taken by date.")
    ordered = sorted(listed, key=moment)
    for first, second in pairwise(ordered) if matters else ():
        if moment(first) == moment(second):
            message = (
                f"The rows are not in date order, and this has the date of row {first.row}, so "
                "which came first is not known. Add the time of day; or if it was that row"
            )
            table.doubt("same-day", second.row, "date", message)
    return ordered
