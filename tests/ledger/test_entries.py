import rfc8785
from hypothesis import given
from hypothesis import strategies as st

from randomizer.ledger.entries import canonical
from randomizer.ledger.events import Assigned, Effect, UrnRecord

NUMBERS = st.lists(
    st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9, 9).map(lambda n: n / 4)
)
TEXT = st.text() | st.text(st.characters(max_codepoint=127))


@given(NUMBERS, NUMBERS)
def test_an_effect_is_written_as_rfc_8785_says(balls, added):
    effect = Effect(
        standing="0e", urns=(UrnRecord(stratum=0, state={"balls": balls}),), added=added
    )
    assert canonical(effect) == rfc8785.dumps(effect.model_dump(exclude_defaults=True)).decode()


@given(TEXT, st.dictionaries(TEXT, TEXT))
def test_an_allocation_is_written_as_rfc_8785_says(patient, factors):
    event = Assigned(
        patient=patient, number=1, arm="1.0,", factors=factors, weights=(1, 2), draw="0" * 64
    )
    assert canonical(event) == rfc8785.dumps(event.model_dump(exclude_defaults=True)).decode()
