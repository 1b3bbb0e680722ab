"""The [analysis] table: how arms are compared."""

from typing import Annotated

from pydantic import Field

from randomizer.protocol.fields import Number, Section


class Analysis(Section):
    alpha: Annotated[Number, Field(ge=1e-6, le=0.5)] = 0.05
    """Two-sided, and split equally among the comparisons with the control."""
