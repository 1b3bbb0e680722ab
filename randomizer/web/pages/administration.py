"""Pages for the administrator: accounts, roles and the access log."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Response
from sqlalchemy import ColumnElement, Row, Select, func, or_, select, true

from randomizer.errors import RefusedError
from randomizer.ledger.account_tables import access_log, accounts, grants
from randomizer.web import jobs, lists, office, roles
from randomizer.web.access import Visitor, page
from randomizer.web.accounts import account_name
from randomizer.web.logins import Denied
from randomizer.web.permissions import ROLES, Grant
from randomizer.web.rendering import after_step, render

routes = APIRouter(prefix="/trials/{trial}", include_in_schema=False)
Administering = Annotated[Visitor, page("manage accounts")]
Inspecting = Annotated[Visitor, page("see the access log")]
_OF_A_MEMBER = ("account", "full_name", "email", "role", "sites", "ends", "disabled", "reset_by")
_OF_THE_LOG = ("at", "account", "what", "actor", "address", "hash")


def _fits(visitor: Visitor, *columns: ColumnElement[str]) -> ColumnElement[bool]:
    find = lists.wanted(visitor).lower()
    return (
        or_(*(func.lower(x).contains(find, autoescape=True) for x in columns)) if find else true()
    )


def _page_of(visitor: Visitor, query: Select[Any]) -> lists.Page[Row[Any]]:
    with visitor.service.database.reading(long=lists.is_download(visitor)) as connection:
        return lists.page_of(
            visitor, lambda most, skip: connection.execute(query.limit(most).offset(skip)).all()
        )


def _download(name: str, columns: Sequence[str], rows: Sequence[Row[Any]]) -> Response:
    return lists.download(name, [columns, *([getattr(row, x) for x in columns] for row in rows)])


def _members(visitor: Visitor) -> Select[Any]:
    facts = accounts.c["full_name", "email", "disabled", "reset_by"]
    query = select(grants, *facts, accounts.c.totp_secret.is_not(None).label("second_factor"))
    return query.join(accounts).where(grants.c.trial == visitor.trial.id).order_by(grants.c.account)


def _accounts(visitor: Visitor, status: int = 200, **values: Any) -> Response:
    fits = _fits(visitor, *grants.c["account", "role", "sites"], *accounts.c["full_name", "email"])
    found = _page_of(visitor, _members(visitor).where(fits))
    if lists.is_download(visitor):
        return _download("accounts", _OF_A_MEMBER, found.rows)
    with visitor.service.database.reading() as connection:
        values["needed"] = office.noted(connection, visitor.trial.id, office.SECOND_FACTOR)
    values |= {"page": found, "roles": ROLES, "grant_of": Grant.stored}
    return render(visitor, "accounts", "Accounts and roles", status, **values)


@routes.get("/accounts")
def list_accounts(visitor: Administering) -> Response:
    return _accounts(visitor)


@routes.get("/accounts/person")
def person(visitor: Administering) -> Response:
    query = _members(visitor).where(grants.c.account == account_name(visitor.field("name")))
    with visitor.service.database.reading() as connection:
        if not (row := connection.execute(query).first()):
            raise Denied(404, "Nobody of that name has a role in this trial.")
    values = {"member": row, "roles": ROLES, "held": Grant.stored(row.role, row.sites)}
    return render(visitor, "person", row.full_name or row.account, 200, **values)


@routes.post("/accounts/grant")
def grant(visitor: Administering) -> Response:
    given = roles.Person(
        name=visitor.field("name"),
        role=visitor.field("role"),
        sites=visitor.fields("site"),
        password=visitor.field("password") or None,
        full_name=visitor.field("full_name"),
        email=visitor.field("email"),
        ends=visitor.field("ends"),
        exact=bool(visitor.field("exact")),
    )

    def step() -> str:
        return f"The role is set: {roles.grant(visitor.accounts, visitor.trial, given)}."

    return after_step(step, partial(_accounts, visitor))


@routes.post("/accounts/change")
def change(visitor: Administering) -> Response:
    who, name, password = visitor.accounts, visitor.field("name"), visitor.field("password")
    marked = "The password is reset. Your name now goes on all that the account does."
    steps: dict[str, tuple[Callable[[], object], str]] = {
        "revoke": (partial(roles.revoke, who, visitor.trial, name), "The role is removed."),
        "disable": (partial(who.set_disabled, name, True), "The account is disabled."),
        "enable": (partial(who.set_disabled, name, False), "The account is enabled."),
        "reset": (
            partial(who.reset_password, name, password),
            marked if password else "A link is sent.",
        ),
        "second-factor": (partial(who.remove_second_factor, name), "Its second factor is removed."),
    }
    if visitor.field("step") not in steps:
        raise RefusedError("Choose what to do with the account.")
    step, notice = steps[visitor.field("step")]
    return after_step(step, partial(_accounts, visitor), notice)


@routes.post("/accounts/second-factor")
def require_second_factor(visitor: Administering) -> Response:
    needed, trial = bool(visitor.field("needed")), visitor.trial.id
    what = f"A second factor is {'required' if needed else 'optional'}"
    with visitor.service.database.writing() as connection:
        office.note(connection, trial, office.SECOND_FACTOR, needed)
        visitor.accounts.log(connection, what, visitor.user.name, trial)
    return _accounts(visitor, notice=f"{what}.")


def _log(visitor: Visitor, **values: Any) -> Response:
    """Newest first, with the logins of all who have had a role in the trial."""
    log, trial = access_log.c, visitor.trial.id
    had_a_role = access_log.alias()
    member = select(had_a_role.c.id).filter_by(account=log.account, trial=trial).exists()
    query = select(access_log).where(or_(log.trial == trial, log.trial.is_(None) & member))
    query = query.where(_fits(visitor, log.account, log.what, log.actor, log.at))
    if before := visitor.number("before"):
        query = query.where(log.id < min(before, 2**31 - 1))
    found = _page_of(visitor, query.order_by(log.id.desc()))
    if lists.is_download(visitor):
        return _download("access-log", _OF_THE_LOG, found.rows)
    return render(visitor, "log", "Access log", 200, page=found, **{"check": None, **values})


@routes.get("/log")
def log(visitor: Inspecting) -> Response:
    return _log(visitor)


@routes.post("/log")
def check_log(visitor: Inspecting) -> Response:
    receipt = visitor.field("receipt").strip()
    return _log(visitor, check=visitor.service.run(visitor.trial, jobs.check_log, receipt))
