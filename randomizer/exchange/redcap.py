"""Outcomes from REDCap's API, as a file that is then imported like any other."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from randomizer.exchange.headers import find_header
from randomizer.exchange.layout import Layout, Options
from randomizer.exchange.redcap_api import Api, RedcapError
from randomizer.exchange.responses import columns_of
from randomizer.exchange.table import Upload
from randomizer.files import PathLike
from randomizer.inputs.text import listing, quote
from randomizer.protocol import Protocol

_EVENT = "redcap_event_name"
_ITS_OWN = (
    _EVENT,
    "redcap_repeat_instrument",
    "redcap_repeat_instance",
    "redcap_data_access_group",
)
"""They come by themselves where a project has them, and asking for one is an error."""
_AS_CODES = {
    "type": "flat",
    "rawOrLabel": "raw",
    "exportDataAccessGroups": "true",
    "exportBlankForGrayFormStatus": "true",  # Or a form that was never opened has the status 0.
}


class NoRecordsError(RedcapError):
    """Which is usual before the first patient has reached the visit."""


def _columns(dictionary: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, str, str]]:
    """Each column that an export can have, with the field to ask for and its form."""
    for field in dictionary:
        name, form = str(field.get("field_name", "")), str(field.get("form_name", ""))
        if field.get("field_type") == "checkbox":
            for choice in str(field.get("select_choices_or_calculations", "")).split("|"):
                code = re.sub("[^a-z0-9]", "_", choice.partition(",")[0].strip().lower())
                yield f"{name}___{code}", name, form
        elif field.get("field_type") != "descriptive":
            yield name, name, form
        yield f"{form}_complete", f"{form}_complete", form


def fetch(
    url: str, token_file: PathLike | None, protocol: Protocol, options: Options
) -> tuple[Upload, Options]:
    """Only the fields that the import reads are asked for. The options come back with REDCap's
    record ID as the patient's, unless another field is named or plainly that."""
    layout, api = Layout(protocol, options), Api(url, token_file)
    name = f"REDCap at {api.host}"
    known = {column: rest for column, *rest in _columns(api.rows("metadata", {})[1])}
    if not known:
        raise RedcapError(f"{name} lists no fields for this token's project.")
    header, columns = [*known, *_ITS_OWN], columns_of(layout) | layout.filters()
    if any(names[0].startswith("#") for one in columns.values() for names in one.names):
        raise RedcapError("Name REDCap's fields by their names, and not by their places.")
    if not (layout.settings.patient_column or columns["patient"].places(header)):
        options = {**options, "patient_column": header[0]}
        columns["patient"] = replace(columns["patient"], names=[header[:1]], exact=1)
    found = find_header(name, {"": lambda: iter([(1, header)])}, columns, sheets=False)
    wanted = [header[0], *(header[place] for some in found.places.values() for place in some)]
    wanted += [f"{known[x][1]}_complete" for x in wanted[1:] if x in known and x != header[0]]
    fields = dict.fromkeys(known[column][0] for column in wanted if column in known)
    form = {f"fields[{place}]": field for place, field in enumerate(fields)}
    for reading in (one.among(header) for one in layout.conditions):
        # Another field than the record's ID may be filled in at another event.
        if reading[:2] == (_EVENT, "=") and found.places["patient"] == [0]:
            form["events[0]"] = reading.value
    data, rows = api.rows("record", _AS_CODES | form)
    if lacking := [x for x in dict.fromkeys(wanted) if not all(x in row for row in rows)]:
        raise RedcapError(
            f"{name} did not send {listing(lacking)}. A token with de-identified rights gets no "
            "identifiers, free text or dates, and one without rights to a form gets none of its "
            "fields. Nothing was imported."
        )
    if not rows:
        where = f" in the event {quote(form['events[0]'])}" if "events[0]" in form else ""
        raise NoRecordsError(f"{name} has no record{where} that this token may see.")
    return Upload(name, data), options
