"""Commands that start a trial."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from randomizer.cli.options import DEFAULT_DB, Actor, Db, Json, Key, ProtocolFile
from randomizer.cli.output import command_line, show, warn
from randomizer.cli.service import listen

commands = Typer()

KEY_ADVICE = (
    "Keep a copy of the key file apart from the database: without it no patient can be assigned.\n"
    "Whoever holds both database and key can foresee the next arm, so people who enrol\n"
    "patients must not hold the key: give them accounts on `randomizer serve`."
)


@commands.command()
def demo(
    folder: Annotated[Path | None, Argument(help="Where to put it; by default a new one.")] = None,
    serve: Annotated[
        bool, Option("--serve", help="Open it in the service, with a login for each role.")
    ] = False,
    port: Annotated[int, Option(min=0, max=65535, help="With --serve, the port.")] = 8000,
    as_json: Json = False,
) -> None:
    """Run a simulated trial, audit it and write its report.

    Example: randomizer demo
    """
    from randomizer.interface.demo import run_demo

    if serve:
        _serve_demo(folder, port)
        return
    done = run_demo(folder)
    shares = ", ".join(f"{arm} {patients}" for arm, patients in done.patients.items())
    assign = ("assign", "P-201", "--factor", "site=North", "--factor", "severity=severe")
    steps = [("status",), assign, ("respond", "P-201", "success"), ("audit",)]
    show(
        as_json,
        done,
        f"Ran a Bai–Hu–Shen trial of simulated patients at three sites: {shares}.",
        f"The audit of its {done.audit.entries} entries {'passed' if done.audit.ok else 'FAILED'}.",
        f"\nOpen the report in a browser:\n  {done.report.resolve().as_uri()}",
        "\nThen try:",
        *(f"  {command_line(*step, '--db', done.database)}" for step in steps),
        "\nTo try the web service, with the extra `server` installed:",
        f"  {command_line('demo', '--serve')}",
        f"\nTo start a trial of your own:\n  {command_line('init')}",
    )
    raise Exit(0 if done.audit.ok else 1)


def _serve_demo(folder: Path | None, port: int) -> None:
    from randomizer.web import create_app
    from randomizer.web.demo import demo_with_logins

    database, logins = demo_with_logins(folder)
    print(f"A double-blind trial of simulated patients is in {database.parent}. Log in as:\n")
    print("\n".join(f"  {name:<15}{password}" for name, password in logins.items()), end="\n\n")
    listen(create_app(database, key_file=database.with_suffix(".key")), "127.0.0.1", port)


@commands.command()
def init(
    path: Annotated[Path, Argument(help="The file to write.")] = Path("protocol.toml"),
    example: Annotated[
        str | None, Option(metavar="NAME", help="A design to start from; `list` names them.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a commented protocol to start from.

    Example: randomizer init protocol.toml --example several-arms-dropping
    """
    from randomizer.protocol.template import examples, write_template

    if example == "list":
        found = {name: text.splitlines()[0].removeprefix("# ") for name, text in examples().items()}
        show(as_json, {"examples": found}, *(f"{name:22}{what}" for name, what in found.items()))
        return
    write_template(path, example)
    next_step = f"Wrote {path}. Edit it, then run:\n  {command_line('create', path)}"
    show(as_json, {"protocol": path}, next_step)


@commands.command()
def describe(protocol: ProtocolFile, as_json: Json = False) -> None:
    """Put the design into words, for the trial's written protocol.

    Example: randomizer describe protocol.toml
    """
    from randomizer.interface import describing

    text = describing.describe(protocol)
    show(as_json, {"text": text}, "\n\n".join(textwrap.fill(x, 88) for x in text.split("\n\n")))


@commands.command()
def create(
    protocol: ProtocolFile,
    db: Db = DEFAULT_DB,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Create a trial and its secret key from a protocol.

    Example: randomizer create protocol.toml --db trial.db
    """
    from randomizer.interface.trial import Trial

    with Trial.create(protocol, db, key_file=key, actor=actor) as trial:
        receipt, warnings, good = trial.receipt, trial.protocol.warnings, trial.protocol.directions
    for warning in warnings:
        warn(warning)
    result = {"trial": trial.name, "id": trial.id, "key_file": trial.key_file, "receipt": receipt}
    show(
        as_json,
        {**result, "warnings": warnings, "directions": good},
        f"Created the trial {trial.name}.",
        *good,
        "Check that now, before the first patient.\n",
        f"Key file: {trial.key_file}",
        f"Receipt:  {receipt}",
        "\nFile the receipt with the protocol: `audit --receipt` uses it to show that the ledger\n"
        "has not been replaced.",
        KEY_ADVICE,
    )
