"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

if TYPE_CHECKING:
    from randomizer.interface.trial import Trial

DEFAULT_DB = "trial.db"

Db = Annotated[str, Option("--db", envvar="RANDOMIZER_DB", help="The database: a path or a URL.")]
Name = Annotated[str | None, Option("--trial", help="The trial, if the database holds several.")]
Key = Annotated[
    Path | None,
    Option(
        "--key-file",
        envvar="RANDOMIZER_KEY_FILE",
        help="The file with the trial's secret; by default beside a SQLite file, or trial.key.",
    ),
]
Actor = Annotated[
    str | None,
    Option("--actor", envvar="RANDOMIZER_ACTOR", help="Who does this; by default your login."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Date = Annotated[str | None, Option("--date", help="When it happened, if not today: YYYY-MM-DD.")]
Reason = Annotated[str, Option("--reason", help="Why; it goes in the ledger.")]
MaybeReason = Annotated[str | None, Option("--reason", help="Why; it goes in the ledger.")]
Receipts = Annotated[
    list[str] | None,
    Option("--receipt", help="A receipt kept outside the database; may be repeated."),
]
Factors = Annotated[
    list[str] | None, Option("--factor", metavar="NAME=LEVEL", help="Once for each factor.")
]
Endpoint = Annotated[
    str | None, Option("--endpoint", help="The endpoint's name, if the trial has several.")
]
Exclude = Annotated[
    list[str] | None,
    Option(
        "--exclude", metavar="ARM", help="An arm that the patient may not have; may be repeated."
    ),
]
Answers = Annotated[
    list[str] | None,
    Option("--answer", metavar="NAME=yes|no", help="Once for each of the protocol's questions."),
]
Arm = Annotated[str, Argument(help="The arm's name.")]
Patient = Annotated[str, Argument(help="The patient's ID.")]
ProtocolFile = Annotated[Path, Argument(help="The protocol file.")]


def opened(db: str, name: str | None, key: Path | None = None, actor: str | None = None) -> "Trial":
    from randomizer.interface.trial import Trial

    return Trial.open(db, name, key_file=key, actor=actor)


def pairs(values: Sequence[str] | None, option: str) -> dict[str, str]:
    """Repeated NAME=VALUE options as a mapping."""
    found: dict[str, str] = {}
    for value in values or ():
        name, equals, rest = value.partition("=")
        if not equals:
            raise BadParameter(f"{value!r} has no '=' in it.", param_hint=option)
        if found.setdefault(name, rest) != rest:
            raise BadParameter(f"{name!r} is given twice.", param_hint=option)
    return found
