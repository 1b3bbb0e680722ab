"""The `randomizer` command."""

import gc
import io
import sys


def main() -> None:
    # Imports make many objects and almost no garbage; looking for it is a fifth of `assign`.
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        # An arm's name must still be shown on a terminal that lacks one of its letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    from randomizer.cli import app

    try:
        app(prog_name="randomizer")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
