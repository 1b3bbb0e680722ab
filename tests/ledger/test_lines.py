"""A line of an export holds one entry, and nothing that its hash does not cover."""

import json

import pytest

from randomizer import audit_file


@pytest.fixture
def export(create):
    trial = create()
    trial.assign("P1")
    return trial.export()


def with_second_line(export, change):
    first, second = export.read_text().splitlines()
    export.write_text(f"{first}\n{change(second)}\n")
    return [(finding.entry, finding.check) for finding in audit_file(export).findings]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('{"entry":', '{"arm":"B","entry":'),
        ('{"actor":', '{"arm":"B","actor":'),
        ('{"actor":', '{"hash":"another","actor":'),
        ('"body":{', '"body":{"arm":"Z",'),
        ('"format":1', '"format":"1"'),
        ('"hash":', '"digest":'),
    ],
)
def test_a_line_with_a_key_added_repeated_renamed_or_retyped_fails(export, old, new):
    assert with_second_line(export, lambda line: line.replace(old, new)) == [(2, "chain")]


@pytest.mark.parametrize("line", ["[]", "7", "{", "[" * 10**5], ids=lambda line: line[:2])
def test_a_line_that_is_no_entry_fails(export, line):
    assert with_second_line(export, lambda _: line) == [(2, "chain")]


def test_spaces_within_a_body_do_not_change_the_entry(export):
    assert with_second_line(export, lambda line: line.replace('"arm":', '"arm": ')) == []


def test_an_arm_changed_while_the_line_is_written_out_again_fails(export):
    def false_arm(line):
        changed = json.loads(line)
        changed["entry"]["body"]["arm"] = "Z"
        return json.dumps(changed)

    assert with_second_line(export, false_arm) == [(2, "chain")]


def test_an_empty_export_fails(export):
    export.write_text("\n")
    assert [(f.entry, f.check) for f in audit_file(export).findings] == [(1, "chain")]


def test_a_false_body_fails_though_the_true_one_is_nested_inside_it(export):
    def nest(line):
        true_parts = line[line.index(',"body":') : line.index(',"kind":')]
        changed = json.loads(line)
        changed["entry"]["body"] = {"arm": "Z", "rest": None}
        return json.dumps(changed).replace(', "rest": null', true_parts)

    assert with_second_line(export, nest) == [(2, "chain")]


def test_blank_lines_are_no_entries(export):
    assert with_second_line(export, lambda line: f"\n{line}\n") == []
