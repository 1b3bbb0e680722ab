"""Printing results: JSON for programs, sentences and tables for people."""

import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from randomizer.reports.formats import to_json

if TYPE_CHECKING:
    from randomizer.reports.document import Block


def print_json(result: Any) -> None:
    print(to_json(result))


def show(as_json: bool, result: Any, *lines: str) -> None:
    if as_json:
        print_json(result)
    else:
        print("\n".join(lines))


def show_receipt(as_json: bool, receipt: str, line: str) -> None:
    show(as_json, {"receipt": receipt}, line, f"Receipt {receipt}")


def print_result(as_json: bool, result: Any, blocks: "Iterable[Block]", *files: object) -> None:
    if as_json:
        print_json(result)
        return
    print_blocks(blocks)
    for file in filter(None, files):
        print(f"Wrote {file}.")


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def command_line(*words: object) -> str:
    """A command to paste, spelled the way that reaches this installation."""
    from shutil import which

    script = os.path.join(os.path.dirname(sys.executable), "randomizer")
    on_path = os.path.dirname(which("randomizer") or "") == os.path.dirname(script)
    start = ["randomizer"] if on_path else [which(script) or sys.executable]
    start += ["-m", "randomizer"] if start == [sys.executable] else []
    if start[0].startswith(os.getcwd() + os.sep):
        start[0] = os.path.relpath(start[0])
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([*start, *map(str, words)])


def print_blocks(blocks: "Iterable[Block]") -> None:
    """Text and tables on the terminal. Nothing is read as markup, and no cell is cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid

    from randomizer.reports.document import Table, Text, Verdict

    console = Console(markup=False, emoji=False, highlight=False)
    wide = Console(markup=False, emoji=False, highlight=False, width=200)
    for block in blocks:
        if isinstance(block, Text):
            prefix = "Warning: " if block.style == "warning" else ""
            console.print(prefix + block.text, style="bold" if block.style == "heading" else None)
        elif isinstance(block, Verdict):
            console.print(f"[{block.label}] {block.topic} {block.answer}", style="bold")
            console.print(block.detail)
        elif isinstance(block, Table):
            if block.caption:
                console.print(block.caption)
            grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, show_header=bool(block.header))
            for place, title in enumerate(block.header or [""] * len(block.rows[0])):
                is_text = place < block.text_columns
                grid.add_column(title, justify="left" if is_text else "right", overflow="fold")
            for row in block.rows:
                grid.add_row(*row)
            (console if console.is_terminal or not block.header else wide).print(grid)
        else:
            continue
        console.print()


@contextmanager
def progress_bar(*, plain: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    """On standard error. Off a terminal there is none, or if `plain` a line for each step."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    console = Console(stderr=True)
    if plain and not console.is_terminal:
        yield (
            lambda what, done, total: (
                print(f"Ran {what}", file=sys.stderr) if done == total else None
            )
        )
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Starting")
        yield lambda what, done, total: bar.update(
            task, description=what, completed=done, total=total
        )
