from pathlib import Path

import pytest

from randomizer import ProtocolError, load_protocol, write_template
from tests.making import protocol


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_protocol_saved_by_notepad_reads_the_same(encoding, line_end):
    text = write_template().read_text().replace("low", "légère")
    Path("saved.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    found = load_protocol("saved.toml")
    assert found.arms == ("placebo", "légère", "high")
    assert found.warnings == ()


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (protocol(burnin=3), "unknown key 'burnin'. Did you mean 'burn_in'"),
        (protocol("bai-hu-chen"), "design.rule: .*Did you mean 'bai-hu-shen'"),
        (protocol("play-the-winner"), "takes two arms"),
        (protocol(min_probability=0.4), "design.min_probability: expected at most 1/3"),
        (protocol(initial_balls=[1, 1]), "design.initial_balls: expected 3 values"),
        (protocol(initial_balls=[1, 1, float("nan")]), r"\(value 3\): expected a finite number"),
        (protocol(burn_in="3"), "design.burn_in: expected a whole number"),
        (protocol(stratify_by=["site"]), "design.stratify_by: 'site' is not one of the factors"),
        (protocol(arms=["A", "a"]), "arms: 'a' appears twice"),
        (protocol(arms=[str(k) for k in range(21)]), "arms: expected at most 20"),
        (protocol(top={"control": "Z"}), "control: 'Z' is not one of the arms"),
        (protocol(top={"max_patients": 10**7}), "max_patients: expected at most 1,000,000"),
        (protocol(top={"name": "x" * 201}), "name: the text is longer than 200"),
        (protocol(top={"patient_id_pattern": "("}), "expected a regular expression"),
        (protocol(rates=[0.5, 0.5, 1.2]), r"success_rates \(value 3\): expected at most 1"),
        (protocol("graded", scores={"a": 2, "b": 0}), "expected a score from 0 to 1"),
        (protocol("graded", scores={"a": 1, "missing": 0}), "reserved"),
        (
            protocol("custom", 2, additions={"a": [[2, -1], [0, 1]], "b": [[0, 1], [1, 0]]}),
            "only the diagonal may be negative",
        ),
        (
            protocol(
                top={"factors": {name: [str(n) for n in range(40)] for name in "xy"}},
                stratify_by=["x", "y"],
            ),
            "1,600 strata, and the limit is 1,000",
        ),
    ],
)
def test_an_error_names_the_key_and_what_was_expected(made, message):
    with pytest.raises(ProtocolError, match=message):
        load_protocol(made)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * (2**20 + 1), "larger than the limit of 1 MiB"),
        ('name = "é"'.encode("cp1252"), "not UTF-8 or UTF-16 text"),
        ("name = “x”".encode(), "curly quotes"),
        (b"a = " + b"[" * 9999, "not valid TOML"),
    ],
    ids=["huge", "code page", "word processor", "deep"],
)
def test_a_file_that_cannot_be_read_says_why(content, message):
    Path("p.toml").write_bytes(content)
    with pytest.raises(ProtocolError, match=message):
        load_protocol("p.toml")
