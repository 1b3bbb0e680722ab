"""Reading a listing of adverse events."""

import re
from collections.abc import Collection

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Codes, Ids, Layout, Options
from randomizer.exchange.dates import Dates
from randomizer.exchange.table import Upload, read_table
from randomizer.inputs.text import flaw, quote
from randomizer.monitoring.safety import AdverseEvent, Listing
from randomizer.protocol import Protocol

_SERIOUS = dict.fromkeys(("1", "y", "true", "serious"), "yes")
_SERIOUS |= dict.fromkeys(("0", "n", "false", "non-serious", "not serious"), "no")
_GRADES = {f"grade {n}": str(n) for n in range(1, 6)}
_GRADES |= {"mild": "1", "moderate": "2", "severe": "3", "life-threatening": "4", "fatal": "5"}


def read_listing(
    upload: Upload, protocol: Protocol, patients: Collection[str], options: Options
) -> Listing:
    layout = Layout(protocol, options, outcomes=False)
    columns = {
        key: layout.column(key, f"--listing {key}_column=NAME", required=key in ("patient", "term"))
        for key in ("patient", "term", "serious", "grade", "event_date")
    }
    table = read_table(upload, columns, layout.settings, patients)
    for _, values in table.rows:
        # An onset that is known only to the month or year counts from its first day.
        if re.fullmatch("(19|20)[0-9]{2}(-[0-9]{2})?", values.get("event_date", "")):
            values["event_date"] = f"{values['event_date']}-01-01"[:10]
    ids, dates = (
        Ids(table, patients, layout.settings.id_width),
        Dates(table, ["event_date"], layout.settings.date_order),
    )
    seriousness = Codes("seriousness", ("yes", "no"), _SERIOUS, "")
    grades, events = Codes("grade", tuple("12345"), _GRADES, ""), []
    for row, values in table.rows:
        term = " ".join(values["term"].split())
        if not (term or values.get("serious") or values.get("grade")):
            continue
        if fault := flaw(table.new_text(row, "term", term), 500):
            table.problem(row, "term", f"The term {fault}.")
        serious = seriousness.read(table, row, "serious", values.get("serious", ""))
        grade = grades.read(table, row, "grade", values.get("grade", ""))
        date = dates.read(row, "event_date", values.get("event_date", ""))
        patient = ids.read(row, values["patient"]) or ""
        events.append(
            AdverseEvent(
                patient, term, None if serious is None else serious == "yes", int(grade or 0), date
            )
        )
    if table.problems:
        lines = [f"The listing {quote(upload.name)} cannot be used:", *map(str, table.problems)]
        hint = "For a listing, an option such as --id-width 3 is written --listing id_width=3."
        raise RefusedError("\n  ".join([*lines, hint]))
    return Listing(upload.name, upload.sha256, tuple(events))
