"""Where each unused kit is, with an index that finds one in the same time whatever the stock."""

import hashlib

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

UNUSED = """
SELECT kits.trial, code_key, site, arm, nonce FROM kits
JOIN ledger ON ledger.trial = kits.trial AND ledger.number = kits.entry WHERE used_by IS NULL
"""


def upgrade() -> None:
    names = ("trial", "code_key", "site", "arm", "state", "lot", "expires")
    stock = op.create_table(
        "stock",
        *(sa.Column(name, sa.Text, nullable=False) for name in names),
        *(sa.Column(name, sa.Integer, nullable=False) for name in ("shipment", "rank")),
        sa.PrimaryKeyConstraint("trial", "code_key"),
    )
    op.create_index("stock_shelf", "stock", ["trial", "site", "state", "arm", "expires", "rank"])
    op.create_index("stock_shipment", "stock", ["trial", "shipment"])
    rows = [
        {"trial": trial, "code_key": key, "site": site, "arm": arm, "state": "available"}
        | {"lot": "", "expires": "9999-12-31", "shipment": 0}
        | {"rank": int(hashlib.sha256(f"{nonce}:{key}".encode()).hexdigest()[:7], 16)}
        for trial, key, site, arm, nonce in op.get_bind().exec_driver_sql(UNUSED)
    ]
    op.bulk_insert(stock, rows)
