"""The `randomizer` command."""

import gc


def main() -> None:
    # Imports make many objects and almost no garbage; looking for it is a fifth of `assign`.
    gc.set_threshold(200_000)
    from randomizer.cli import app, terminal

    terminal.prepare_output()
    try:
        app(prog_name="randomizer")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
