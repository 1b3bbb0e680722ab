"""Optional dependencies: a missing one gives the command that installs it."""

from collections.abc import Iterator
from contextlib import contextmanager

from randomizer.errors import RefusedError


@contextmanager
def extra(name: str, purpose: str) -> Iterator[None]:
    """Wraps the imports that need the extra called `name`."""
    try:
        yield
    except ImportError as error:
        raise RefusedError(
            f"{purpose} needs the extra `{name}` ({error.name} is missing). In the folder that "
            f'you installed randomizer from, run: pip install ".[{name}]"'
        ) from None
