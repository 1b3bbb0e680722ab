"""Lists of kits as files."""

from collections.abc import Iterable
from functools import partial

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Codes, Layout, Options
from randomizer.exchange.importing import Change, Import, importing
from randomizer.exchange.table import Upload, read_table
from randomizer.ledger.store import Kit
from randomizer.protocol import SITE
from randomizer.protocol.text import fold, quote
from randomizer.trial.engine import LiveTrial
from randomizer.trial.supplies import add_kits, new_kit


def kit_rows(kits: Iterable[Kit]) -> list[tuple[str, ...]]:
    rows = [(kit.code, kit.arm, kit.site, "used" if kit.used_by else "in stock") for kit in kits]
    return [("code", "arm", "site", "state"), *rows]


def import_kits(trial: LiveTrial, upload: Upload, options: Options, dry_run: bool) -> Import:
    layout = Layout(protocol := trial.protocol, options, outcomes=False)
    keys = ("kit", "arm", SITE) if SITE in protocol.factors else ("kit", "arm")
    table = read_table(
        upload, {key: layout.column(key) for key in keys}, layout.settings, layout.words
    )
    arms = Codes("arm", protocol.arms, layout.settings.arm_codes, "--arm-map CODE=ARM")
    sites, fresh = Codes(SITE, protocol.sites, {}, ""), dict[str, tuple[str, str, str]]()
    listed: list[Change] = []
    with importing(trial, upload, table, "kits", dry_run) as run:
        for row, values in table.rows:
            for key in (key for key in keys if not values[key]):
                table.problem(row, key, "It is blank.")
            code, arm = (
                table.new_text(row, "kit", values["kit"]),
                arms.read(table, row, "arm", values["arm"]),
            )
            site = sites.read(table, row, SITE, values.get(SITE, ""))
            if not (code and arm and (site or SITE not in keys)):
                continue
            try:
                kit = new_kit(run.writer, code, arm, site)
                if kit and fresh.setdefault(fold(code), kit) != kit:
                    raise RefusedError(f"The kit {quote(code)} is listed twice, differently.")
                run.result.unchanged += not kit
                listed += [Change(row, code, f"{arm} {site or ''}".strip())] * bool(kit)
            except RefusedError as error:
                table.problem(row, "kit", str(error))
        if fresh:
            run.do(listed[0], "kit", partial(add_kits, run.writer, fresh.values()))
            run.result.changes = listed
    return run.result
