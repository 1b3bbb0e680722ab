"""Commands that read users' files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Exit, Option, Typer

from randomizer.cli.options import DEFAULT_DB, Actor, Db, Json, Key, Name, opened
from randomizer.cli.output import print_json, print_result

if TYPE_CHECKING:
    from randomizer.exchange.importing import Import
    from randomizer.exchange.layout import Options
    from randomizer.interface.trial import Trial

commands = Typer(help="Read outcomes, allocations or kits from a file.", no_args_is_help=True)

_KINDS = "Text such as CSV, a workbook, or a file of SPSS, Stata or SAS."
File = Annotated[Path, Argument(help=_KINDS)]
Patients = Annotated[
    str | None, Option(metavar="NAME", help="Its header or place; site+id joins two columns.")
]
Column = Annotated[str | None, Option(metavar="NAME", help="Its header, or its place as '#3'.")]
Endpoint = Annotated[
    str | None, Option(help="Read this endpoint alone; by default each that has a column.")
]
Events = Annotated[str | None, Option(metavar="NAME", help="For a time: 1 is an event, 0 none.")]
Censoring = Annotated[str | None, Option(metavar="NAME", help="Or: 1 is censored, 0 an event.")]
Map = Annotated[
    list[str] | None, Option("--map", metavar="CODE=OUTCOME", help="What a code means; repeatable.")
]
ArmMap = Annotated[list[str] | None, Option(metavar="CODE=ARM", help="What an arm's code means.")]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Read only such rows. Also with != < <= > >=; repeatable."),
]
Recode = Annotated[
    list[str] | None,
    Option(metavar="COLUMN:CODE=TEXT", help="Read a code of any column as this text, or as blank."),
]
Accept = Annotated[
    list[str] | None, Option(metavar="DOUBT", help="Go on despite a doubt that an error has named.")
]
Start = Annotated[
    str | None, Option(metavar="NAME", help="For a time given as two dates: the first of them.")
]
Mark = Annotated[str | None, Option(help="A point or a comma, where the numbers do not show it.")]
Unit = Annotated[str | None, Option(help="The numbers' unit. For a time: hours, weeks and so on.")]
Order = Annotated[str | None, Option(help="dmy, mdy or ymd, where the dates do not show it.")]
Encoding = Annotated[str | None, Option(help="The code page, such as cp1252.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
Width = Annotated[int | None, Option(help="Put zeros before numeric IDs, up to this many digits.")]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would change, and change nothing.")]


def _typed(trial: "Trial", options: dict[str, Any]) -> "Options":
    from randomizer.exchange.options import options_from

    return options_from(options, trial.protocol)


def _finish(as_json: bool, work: Callable[[], "Import"]) -> None:
    from randomizer.exchange.importing import ImportRefusedError
    from randomizer.exchange.preview import import_blocks

    try:
        result = work()
    except ImportRefusedError as refusal:
        if as_json:
            print_json(refusal.result)
        raise
    print_result(as_json, result, import_blocks(result))
    raise Exit(0 if result.ok else 1)


@commands.command()
def responses(
    file: Annotated[Path | None, Argument(help=_KINDS)] = None,
    redcap: Annotated[
        str | None, Option(metavar="URL", help="Fetch them from REDCap's API, in place of a file.")
    ] = None,
    token_file: Annotated[
        Path | None, Option(help="Holds REDCap's token; or set RANDOMIZER_REDCAP_TOKEN.")
    ] = None,
    save_reply: Annotated[Path | None, Option(help="Keep REDCap's reply in this file.")] = None,
    patient_column: Patients = None,
    endpoint: Endpoint = None,
    outcome_column: Column = None,
    event_column: Events = None,
    censored_column: Censoring = None,
    start_column: Start = None,
    date_column: Column = None,
    codes: Map = None,
    correct: Annotated[
        str | None, Option(metavar="REASON", help="Make each conflict a correction.")
    ] = None,
    keep_recorded: Annotated[
        bool, Option("--keep-recorded", help="Leave conflicts as they are.")
    ] = False,
    where: Where = None,
    decimal_mark: Mark = None,
    unit: Unit = None,
    date_order: Order = None,
    recode: Recode = None,
    accept: Accept = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    id_width: Width = None,
    dry_run: DryRun = False,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Record the outcomes in an export, or in REDCap. What is recorded already is skipped.

    Example: randomizer import responses week.csv --outcome-column alive --map 1=success
    """
    if (file is None) == (redcap is None):
        raise BadParameter("give either a file, or --redcap URL.", param_hint="FILE")
    if file and (token_file or save_reply):
        raise BadParameter("it goes with --redcap.", param_hint="--token-file or --save-reply")
    options = {
        "patient_column": patient_column,
        "endpoint": endpoint,
        "outcome_column": outcome_column,
        "event_column": event_column,
        "censored_column": censored_column,
        "outcome_date_column": date_column,
        "codes": codes,
        "where": where,
        "start_column": start_column,
        "decimal_mark": decimal_mark,
        "unit": unit,
        "date_order": date_order,
        "recode": recode,
        "accept": accept,
        "encoding": encoding,
        "sheet": sheet,
        "id_width": id_width,
    }
    with opened(db, name, key, actor) as trial:
        keys: dict[str, Any] = {
            "dry_run": dry_run,
            "correct": correct,
            "keep_recorded": keep_recorded,
        }
        keys |= _typed(trial, options)
        if file:
            work = partial(trial.import_responses, file)
        else:
            work = partial(
                trial.import_redcap, redcap or "", token_file=token_file, save_reply=save_reply
            )
        _finish(as_json, partial(work, **keys))


@commands.command()
def allocations(
    file: File,
    patient_column: Patients = None,
    arm_column: Column = None,
    endpoint: Endpoint = None,
    outcome_column: Column = None,
    event_column: Events = None,
    censored_column: Censoring = None,
    start_column: Start = None,
    date_column: Column = None,
    outcome_date_column: Column = None,
    kit_column: Column = None,
    factor_column: Annotated[
        list[str] | None, Option(metavar="FACTOR=NAME", help="A factor's column.")
    ] = None,
    codes: Map = None,
    arm_map: ArmMap = None,
    followed_design: Annotated[
        bool, Option("--followed-design", help="The protocol's rule made these allocations.")
    ] = False,
    where: Where = None,
    decimal_mark: Mark = None,
    unit: Unit = None,
    date_order: Order = None,
    recode: Recode = None,
    accept: Accept = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    id_width: Width = None,
    dry_run: DryRun = False,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Take over patients who were allocated elsewhere, in order of date, with their outcomes.

    Example: randomizer import allocations so-far.csv --arm-column rx
    """
    options = {
        "patient_column": patient_column,
        "arm_column": arm_column,
        "endpoint": endpoint,
        "outcome_column": outcome_column,
        "event_column": event_column,
        "censored_column": censored_column,
        "allocation_date_column": date_column,
        "outcome_date_column": outcome_date_column,
        "kit_column": kit_column,
        "factor_columns": factor_column,
        "codes": codes,
        "arm_codes": arm_map,
        "where": where,
        "start_column": start_column,
        "decimal_mark": decimal_mark,
        "unit": unit,
        "date_order": date_order,
        "recode": recode,
        "accept": accept,
        "encoding": encoding,
        "sheet": sheet,
        "id_width": id_width,
    }
    with opened(db, name, key, actor) as trial:
        _finish(
            as_json,
            lambda: trial.import_allocations(
                file, dry_run=dry_run, followed_design=followed_design, **_typed(trial, options)
            ),
        )


@commands.command()
def kits(
    file: File,
    kit_column: Column = None,
    arm_column: Column = None,
    site_column: Column = None,
    lot_column: Column = None,
    expiry_column: Column = None,
    date_order: Order = None,
    arm_map: ArmMap = None,
    recode: Recode = None,
    accept: Accept = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    dry_run: DryRun = False,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Add kits from a list of codes, arms and sites; with [supply], of lots and expiry dates.

    Example: randomizer import kits pharmacy.xlsx
    """
    options = {
        "kit_column": kit_column,
        "arm_column": arm_column,
        "site_column": site_column,
        "lot_column": lot_column,
        "expiry_column": expiry_column,
        "date_order": date_order,
        "arm_codes": arm_map,
        "recode": recode,
        "accept": accept,
        "encoding": encoding,
        "sheet": sheet,
    }
    with opened(db, name, key, actor) as trial:
        _finish(as_json, lambda: trial.import_kits(file, dry_run=dry_run, **_typed(trial, options)))
