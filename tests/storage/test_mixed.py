import inspect

import pytest
from typer.main import get_command

import randomizer
from randomizer.cli import app
from tests import mixed
from tests.docs.references import leaves


@pytest.mark.long(but_every=2)
def test_every_call_and_command_at_once_with_kills_loses_no_allocation(db, tmp_path):
    done, shown = mixed.mix(db, tmp_path, seed=1, kills=8)
    calls = {name for name in randomizer.__all__ if inspect.isfunction(getattr(randomizer, name))}
    calls |= {name for name in dir(randomizer.Trial) if not name.startswith("_")}
    commands = {name for name, _ in leaves(get_command(app))}
    assert done == {
        f"{kind} {name}"
        for kind, names in (("call", calls), ("command", commands))
        for name in names - mixed.NO_DATABASE
    }
    assert shown > 20
