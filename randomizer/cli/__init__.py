"""Turns commands into library calls. Each command imports what it needs when it runs."""

import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from randomizer.cli import (
    board,
    deviations,
    importing,
    inspection,
    keeping,
    kits,
    planning,
    platform,
    running,
    service,
    setup,
    sites,
    supply,
    terminal,
)
from randomizer.cli.audiences import AUDIENCES
from randomizer.errors import RandomizerError, without_password
from randomizer.version import __version__


class _Commands(TyperGroup):
    def main(self, args: Sequence[str] | None = None, *rest: Any, **keys: Any) -> Any:
        """Left to find its arguments itself, Typer expands *, % and $ in them on Windows."""
        if args is None:
            args = sys.argv[1:]
            if sys.platform == "win32":
                args = terminal.with_home_folder(args)
        return super().main(args, *rest, **keys)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        widest = max(map(len, self.commands))
        for audience, names in AUDIENCES.items():
            with formatter.section(audience):
                rows = ((x.ljust(widest), self.commands[x].get_short_help_str(200)) for x in names)
                formatter.write_dl(list(rows))

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except RandomizerError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None
        except Exception as error:
            # Typer's usage errors quote the words at fault. Their class differs by its version.
            if isinstance(message := getattr(error, "message", None), str):
                error.__dict__["message"] = without_password(message)
            raise


# Typer's own tracebacks can show local variables, and one of those may be the secret.
app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (
    *(setup, planning, running, deviations, sites, platform),
    *(inspection, board, keeping, service),
):
    app.add_typer(group.commands)
app.add_typer(importing.commands, name="import")
kits.commands.add_typer(supply.commands)
app.add_typer(kits.commands, name="kits")


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"randomizer {__version__}")
        raise typer.Exit


@app.callback()
def _randomizer(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Randomization for response-adaptive clinical trials. Start with: randomizer demo"""
