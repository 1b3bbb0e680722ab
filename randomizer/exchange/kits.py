"""Lists of kits as files."""

from collections.abc import Iterable
from functools import partial

from randomizer.errors import RefusedError
from randomizer.exchange.cells import Codes, Layout, Options
from randomizer.exchange.importing import Change, Import, importing
from randomizer.exchange.table import Upload, read_table
from randomizer.inputs.text import fold, quote
from randomizer.kits.supply import new_kit
from randomizer.ledger.store import Kit
from randomizer.protocol import SITE
from randomizer.trial.engine import Engine


def kit_rows(kits: Iterable[Kit]) -> list[tuple[str, ...]]:
    rows = [(kit.code, kit.arm, kit.site, "used" if kit.used_by else "in stock") for kit in kits]
    return [("code", "arm", "site", "state"), *rows]


def import_kits(engine: Engine, upload: Upload, options: Options, dry_run: bool) -> Import:
    layout = Layout(protocol := engine.protocol, options, outcomes=False)
    keys = ("kit", "arm", SITE) if SITE in protocol.factors else ("kit", "arm")
    table = read_table(
        upload, {key: layout.column(key) for key in keys}, layout.settings, layout.words
    )
    arms = Codes("arm", protocol.arms, layout.settings.arm_codes, "--arm-map CODE=ARM")
    sites, fresh = Codes(SITE, protocol.sites, {}, ""), dict[str, tuple[str, str, str]]()
    listed: list[Change] = []
    with importing(engine, upload, table, "kits", dry_run) as run:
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
                kit = new_kit(run.writer.trial_state.stock, protocol, (code, arm, site))
                if kit and fresh.setdefault(fold(code), kit) != kit:
                    raise RefusedError(f"The kit {quote(code)} is listed twice, differently.")
                run.result.unchanged += not kit
                listed += [Change(row, code, f"{arm} {site or ''}".strip())] * bool(kit)
            except RefusedError as error:
                table.problem(row, "kit", str(error))
        if fresh:
            run.do(listed[0], "kit", partial(run.writer.add_kits, fresh.values()))
            run.result.changes = listed
    return run.result
