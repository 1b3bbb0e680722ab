"""Commands for a data safety board."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Exit, Option, Typer

from randomizer.cli.options import (
    DEFAULT_DB,
    Actor,
    Date,
    Db,
    Json,
    Key,
    MaybeReason,
    Name,
    Reason,
    Receipts,
    opened,
    pairs,
)
from randomizer.cli.output import print_result, show_receipt

commands = Typer()

AsOf = Annotated[
    str | None, Option(help="What was known then: a date (UTC), an entry's number or a receipt.")
]


@commands.command()
def report(
    out: Annotated[
        Path | None, Option(help="A .html, .pdf or .json file; by default report.html.")
    ] = None,
    is_open: Annotated[
        bool, Option("--open", help="The pooled report, for the open session.")
    ] = False,
    coded: Annotated[bool, Option("--coded", help="Letter the arms; write a code sheet.")] = False,
    as_of: AsOf = None,
    receipt: Receipts = None,
    adverse_events: Annotated[Path | None, Option(help="A listing to tabulate.")] = None,
    listing: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="How to read it: a key of [import].")
    ] = None,
    level: Annotated[float, Option(help="Of the bands and intervals.")] = 0.95,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Write the closed report, or the open one. Exits with 1 if the audit fails.

    Example: randomizer report --out closed.pdf --as-of 2031-06-30
    """
    from randomizer.exchange.options import REPEATED, options_from
    from randomizer.interface.reporting import code_sheet
    from randomizer.reports.summary import open_summary, summary_blocks

    if is_open and coded:
        raise BadParameter("the open report has no arms to code.", param_hint="--coded")
    if out is None and (coded or not as_json):
        out = Path("open-report.html" if is_open else "report.html")
    typed: dict[str, Any] = {key: [] for key in REPEATED}
    for one in listing or ():
        [(option, value)] = pairs([one], "--listing").items()
        typed[option] = [*typed[option], value] if option in REPEATED else value
    shared: dict[str, Any] = {
        "as_of": as_of,
        "receipts": receipt or (),
        "adverse_events": adverse_events,
    }
    with opened(db, name, key) as trial:
        shared["listing"] = options_from(typed, trial.protocol) if listing else None
        if is_open:
            found = trial.open_report(out, **shared)
            blocks = open_summary(found)
        else:
            found = closed = trial.report(out, coded=coded, level=level, **shared)
            blocks = list(summary_blocks(closed, plotted=False))
    print_result(as_json, found, blocks, out, coded and out and code_sheet(out))
    raise Exit(0 if found.audit_ok else 1)


@commands.command()
def analyze(
    statistic: Annotated[str, Option(help="z, or for two arms: successes.")] = "z",
    runs: Annotated[int, Option(help="Reruns, when the trial is too large to enumerate.")] = 10_000,
    endpoint: Annotated[str | None, Option(help="By default the primary one.")] = None,
    as_of: AsOf = None,
    receipt: Receipts = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Compare each arm with the control, by the usual test and by re-randomization. Unblinded.

    Example: randomizer analyze --runs 100000
    """
    from randomizer.reports.efficacy import analysis_blocks

    with opened(db, name, key) as trial:
        found = trial.analyze(
            statistic, runs=runs, as_of=as_of, receipts=receipt or (), endpoint=endpoint
        )
    print_result(as_json, found, analysis_blocks(found))


@commands.command()
def look(
    final: Annotated[
        bool, Option("--final", help="The last look, however few the responses.")
    ] = False,
    reason: MaybeReason = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Record a formal look at the boundaries or the posterior thresholds. It cannot be taken back.

    Example: randomizer look --reason "Second board meeting"
    """
    with opened(db, name, key, actor) as trial:
        receipt = trial.look(reason, final=final)
    show_receipt(as_json, receipt, "Recorded a formal look. The closed report gives its result.")


@commands.command()
def decide(
    decision: Annotated[str, Argument(help="continue, modify, pause or stop.")],
    reason: Reason,
    date: Date = None,
    keep_treating: Annotated[
        list[str] | None, Option(metavar="ARM", help="A dropped arm whose patients still get kits.")
    ] = None,
    stop_treating: Annotated[list[str] | None, Option(metavar="ARM", help="End that.")] = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Record the board's decision and its reason. `drop-arm`, `pause` and `close` carry it out.

    Example: randomizer decide continue --reason "No guideline is met"
    """
    with opened(db, name, key, actor) as trial:
        receipt = trial.decide(
            decision,
            reason,
            date=date,
            keep_treating=keep_treating or (),
            stop_treating=stop_treating or (),
        )
    show_receipt(as_json, receipt, "Recorded the board's decision. It changes no allocation.")
