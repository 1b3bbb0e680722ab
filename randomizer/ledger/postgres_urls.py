"""A PostgreSQL URL as libpq's settings. It takes what psql takes, and SQLAlchemy's forms too."""

import re
from urllib.parse import quote, unquote, urlencode

from psycopg import ProgrammingError
from psycopg.conninfo import conninfo_to_dict

from randomizer.errors import StorageError

_DEFAULTS = {"connect_timeout": "10", "keepalives_idle": "60"}
_SEARCH_PATH = re.compile(r"(?:^|\s)(?:-c\s*|--)search[_-]path=((?:\\.|\S)+)")


def settings_of(url: str) -> dict[str, str]:
    try:
        settings = _parsed(url.partition("://")[2])
    except (ProgrammingError, ValueError):
        # libpq's own message quotes the URL, with its password.
        raise StorageError(
            "The database's URL is not valid. Write postgresql://user:password@host:port/name, "
            "with any @, / or ? in the password percent-encoded, and only settings that psql takes."
        ) from None
    if "," in settings.get("host", ""):  # A standby refuses writes, and may be out of date.
        settings.setdefault("target_session_attrs", "primary")
    return _DEFAULTS | settings | {"client_encoding": "utf8"}


def _parsed(rest: str) -> dict[str, str]:
    # The login is split off here, since libpq would take a / in a password for the path's start.
    login, at, place = rest.partition("@")
    if not at or re.search(r"\?\w+=", login):
        login, place = "", rest
    place, _, query = place.partition("?")
    if "@" in place:
        raise ValueError
    user, _, password = map(unquote, login.partition(":"))
    given = {key: value for key, value in (("user", user), ("password", password)) if value}
    hosts = []
    for key, _, value in (part.partition("=") for part in query.split("&") if part):
        given[key] = unquote(value.replace("+", " ") if key == "options" else value)
        if key == "host":
            hosts.append(given[key])
    with_ports = [re.fullmatch(r"([^:]+):(\d+)", host) for host in hosts]
    if len(hosts) > 1 or any(with_ports):  # SQLAlchemy's ?host=one:5432&host=two:5432
        given["host"] = ",".join(m[1] if m else h for m, h in zip(with_ports, hosts, strict=True))
        given["port"] = ",".join(m[2] if m else "" for m in with_ports)
    found = conninfo_to_dict(f"postgresql://{place}?{urlencode(given, quote_via=quote)}")
    settings = {key: str(value) for key, value in found.items()}
    if not re.fullmatch(r"[\d,]*", settings.get("port", "")):
        raise ValueError  # It may be a password whose @ was left out.
    return settings


def take_search_path(settings: dict[str, str]) -> str | None:
    """Remove the search path from `options`, which a pooler refuses at the start of a session."""
    options = settings.pop("options", "")
    if rest := _SEARCH_PATH.sub("", options).strip():
        settings["options"] = rest
    paths = _SEARCH_PATH.findall(options)
    return re.sub(r"\\(.)", r"\1", paths[-1]) if paths else None
