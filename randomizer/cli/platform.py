"""Commands for arms that join or pause, and for probabilities from the trial's own model."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option, Typer

from randomizer.cli.options import (
    DEFAULT_DB,
    Actor,
    Arm,
    Db,
    Json,
    Key,
    Name,
    Reason,
    opened,
    pairs,
)
from randomizer.cli.output import print_result, show_receipt, warn
from randomizer.errors import RefusedError

commands = Typer()

Sites = Annotated[list[str] | None, Option("--site", help="Only this site; may be repeated.")]
Proposal = Annotated[int, Argument(help="The proposal's number, which `status` shows.")]


@commands.command()
def add_arm(
    arm: Arm,
    reason: Reason,
    burn_in: Annotated[
        int | None, Option(help="It gets an equal share until it has so many in a stratum.")
    ] = None,
    balls: Annotated[float | None, Option(help="By default the mean of the other arms'.")] = None,
    prior: Annotated[str | None, Option(help="Its prior's numbers, such as 2,3.")] = None,
    ratio: Annotated[int | None, Option(help="Its part of the allocation ratio.")] = None,
    alpha: Annotated[
        float | None, Option(help="Its comparison's two-sided level; by default as the others'.")
    ] = None,
    bar: Annotated[
        list[str] | None,
        Option(metavar="NAME=LEVEL", help="A level to which it is barred; may be repeated."),
    ] = None,
    question: Annotated[
        list[str] | None,
        Option(metavar="NAME[=TEXT]", help="A question, new or not, whose yes bars it."),
    ] = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Add an arm. In a double-blind trial it opens at each site with its first kits there.

    Example: randomizer add-arm new --burn-in 10 --reason "Amendment 4"
    """
    from randomizer.reports.synopsis import start_words

    try:
        numbers = None if prior is None else [float(part) for part in prior.split(",")]
    except ValueError:
        raise BadParameter("expected numbers and commas.", param_hint="--prior") from None
    barred = defaultdict(list)
    for factor, level in (pairs([one], "--bar").popitem() for one in bar or ()):
        barred[factor].append(level)
    asked = {label: text or None for label, _, text in (x.partition("=") for x in question or ())}
    with opened(db, name, key, actor) as trial:
        receipt = trial.add_arm(
            arm,
            reason,
            burn_in=burn_in,
            balls=balls,
            prior=numbers,
            ratio=ratio,
            alpha=alpha,
            barred=barred,
            questions=asked,
        )
        protocol = trial.protocol
    added = protocol.added[-1]
    if protocol.decisions:
        warn("Unless the thresholds were calibrated with this arm, the type I error rises.")
    elif protocol.share_of_level > 1:
        total = protocol.share_of_level * protocol.analysis.alpha
        warn(f"The comparisons' two-sided levels now add up to {total:.3g}.")
    if protocol.double_blind:
        warn("It gets no patient at a site until that site has kits of it.")
    show_receipt(as_json, receipt, f"The arm {added.arm} is added: {start_words(protocol, added)}.")


def _add_site_command(step: str, done: str, summary: str) -> None:
    example = f'randomizer {step}-arm high --site Lyon --reason "Board advice"'

    @commands.command(f"{step}-arm", help=f"{summary}\n\nExample: {example}")
    def change(
        arm: Arm,
        reason: Reason,
        site: Sites = None,
        db: Db = DEFAULT_DB,
        name: Name = None,
        key: Key = None,
        actor: Actor = None,
        as_json: Json = False,
    ) -> None:
        with opened(db, name, key, actor) as trial:
            receipt = getattr(trial, f"{step}_arm")(arm, reason, sites=site or ())
        where = f" at {', '.join(site)}" if site else ""
        show_receipt(as_json, receipt, f"The arm {arm} is {done}{where}.")


_add_site_command("suspend", "suspended", "Give an arm no patients for now, at some sites or all.")
_add_site_command("reopen", "reopened", "End an arm's suspension, at some sites or all.")


@commands.command()
def set_probabilities(
    reason: Reason,
    values: Annotated[
        list[str] | None, Argument(metavar="[ARM=P]...", help="One for each arm.")
    ] = None,
    file: Annotated[
        Path | None, Option(help="In their place: columns arm, probability and any strata.")
    ] = None,
    stratum: Annotated[
        list[str] | None,
        Option(metavar="NAME=LEVEL", help="Only the strata with this level; may be repeated."),
    ] = None,
    as_of: Annotated[
        str | None, Option(help="The receipt of the data that they came from.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the change, and make none.")] = False,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Set the probabilities of the rule external, or propose them for approval. Unblinded.

    Example: randomizer set-probabilities placebo=0.3 low=0.2 high=0.5 --reason "Model, look 1"
    """
    from randomizer.exchange.probabilities import probability_from
    from randomizer.reports.listings import change_blocks

    if bool(values) == bool(file):
        raise BadParameter("give ARM=P for each arm, or --file, but not both.")
    given = {}
    for arm, equals, text in (value.rpartition("=") for value in values or ()):
        if not equals:
            raise BadParameter(f"{text!r} has no '=' in it. For a file, use --file.")
        if arm in given:
            raise RefusedError(f"The arm {arm!r} is given twice.")
        given[arm] = probability_from(text)
    with opened(db, name, key, actor) as trial:
        levels = pairs(stratum, "--stratum")
        change = trial.set_probabilities(
            file or given, reason, stratum=levels, as_of=as_of, dry_run=dry_run
        )
    print_result(as_json, change, change_blocks(change))


@commands.command()
def approve_probabilities(
    proposal: Annotated[int | None, Argument(help="Its number. Without one, it is shown.")] = None,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Show, or approve, the probabilities that someone else has proposed. Unblinded.

    Example: randomizer approve-probabilities 212
    """
    from randomizer.reports.listings import change_blocks

    with opened(db, name, key, actor) as trial:
        change = (
            trial.status().proposal if proposal is None else trial.approve_probabilities(proposal)
        )
    if change is None:
        raise RefusedError("No probabilities are waiting for approval.")
    print_result(as_json, change, change_blocks(change))


@commands.command()
def reject_probabilities(
    proposal: Proposal,
    reason: Reason,
    db: Db = DEFAULT_DB,
    name: Name = None,
    key: Key = None,
    actor: Actor = None,
    as_json: Json = False,
) -> None:
    """Turn down, or withdraw, the probabilities that wait for approval.

    Example: randomizer reject-probabilities 212 --reason "The model did not converge"
    """
    with opened(db, name, key, actor) as trial:
        receipt = trial.reject_probabilities(proposal, reason)
    show_receipt(as_json, receipt, f"Proposal {proposal} is rejected. Nothing else changed.")
