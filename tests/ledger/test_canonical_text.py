"""What is hashed and drawn is what docs/ledger.md says, so that other verifiers agree."""

import hmac

import pytest
import rfc8785

from randomizer import RefusedError
from randomizer.ledger import events
from randomizer.ledger.entries import canonical, parse_receipt
from randomizer.ledger.keys import Secret
from randomizer.trial.standing import Standing


@pytest.mark.parametrize("number", [2.0, 0.5, 1e-5, 1e-7, 1e16, 1e21, -0.0])
def test_an_effects_numbers_are_written_as_rfc_8785_says(number):
    fields = {"standing": "ab", "added": [number, 1.0, number]}
    assert canonical(events.Effect(**fields)) == rfc8785.dumps(fields).decode()


def test_a_reason_that_looks_like_numbers_is_kept_to_the_letter():
    assert canonical(events.Paused(reason="1.0, [2.0]")) == '{"reason":"1.0, [2.0]"}'


def test_a_protocols_whole_numbers_have_no_decimal_point():
    assert canonical({"gamma": 2.0}) == '{"gamma":2}'


def test_a_draw_is_the_hmac_of_the_trial_number_and_salt():
    secret = bytes(range(32))
    draw_key = hmac.digest(secret, b"randomizer draw key", "sha256")
    assert Secret(secret).draw("t", 7, "s") == hmac.digest(draw_key, b"t:7:s", "sha256").hex()


@pytest.mark.parametrize("receipt", ["", "3-", f"3-{'a' * 31}", f"0-{'a' * 32}"])
def test_a_receipt_needs_an_entrys_number_and_32_digits(receipt):
    with pytest.raises(RefusedError, match="is not a receipt"):
        parse_receipt(receipt)


def test_a_standings_text_has_every_field_that_is_not_at_its_default():
    plain = Standing("p", "k", "d", (1,))
    changes = {str: "é", int: 7, bool: True, tuple: ((1, "x"),), type(None): (1, "a", "b")}
    for name, default in Standing._field_defaults.items():
        standing = plain._replace(urns=(3, 4), **{name: changes[type(default)]})
        fields = {x: getattr(standing, x) for x in (*Standing._fields[:4], name)}
        assert standing.text() == rfc8785.dumps(fields).decode()
