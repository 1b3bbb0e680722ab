"""Each kind of misread in other forms, beside what looks like it and must still be read."""

import datetime as dt
import re

import pytest

from randomizer import RefusedError, Trial
from randomizer.exchange.date_forms import earliest, readings
from randomizer.exchange.workbook import _display
from tests.exchange.saving import dataset, ods, xls, xlsx
from tests.exchange.test_responses import file
from tests.making import FACTORS, protocol

ENDPOINTS = {"x": {"kind": "number", "better": "lower"}, "t": {"kind": "time", "better": "higher"}}
BINARY = {"codes": {"1": "success", "0": "failure"}}


def having(top=None, patients=("1", "2", "3"), factors=None):
    trial = Trial.create(protocol("complete", 2, top))
    for patient in patients:
        trial.assign(patient, factors, date="2020-01-01")
    return trial


def text(content):
    return file(content.replace("|", "\n") + "\n" if isinstance(content, str) else content)


def changes(read, content, **options):
    """What each is, in order; or the refusal."""
    try:
        return " ".join(change.what for change in read(text(content), **options).changes)
    except RefusedError as error:
        return f"refused: {error}"


def check(found, expected):
    assert re.fullmatch(expected, found, re.DOTALL), found


THREE = "id,outcome,v|1,success,{}|2,failure,{}|3,missing,{}".format


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (THREE(9, 10, ""), {"where": "v<10"}, "success"),
        (THREE(9, 10, 11), {"where": ["v>9", "v <= 10.0"]}, "failure"),
        (THREE("a", "", "A"), {"where": "v!=a"}, "failure"),
        (THREE("a", "", "b"), {"where": "v="}, "failure"),
        (THREE("13/01/2020", "02/03/2020", ""), {"where": "v>2020-02-29"}, "failure"),
        (THREE(">=5", "<5", ""), {"where": "v=>=5"}, "success"),
        (THREE(9, "late", ""), {"where": "v<10"}, "refused.*row 3.*not plainly a number.*"),
        (THREE(9, 9, 9), {"where": "v<x"}, "refused: < compares with a number.*"),
        (THREE(9, 9, 9), {"where": {"v>": "9"}}, "refused.*there is no 'v>'.*"),
        ("id,outcome,Age > 18?|1,success,y|2,failure,n", {"where": "Age > 18?=y"}, "success"),
        (THREE("01", 2, 1), {"where": "v!=1"}, "failure"),
        (THREE("28/02/2020", "01/03/2020", ""), {"where": "v!=2020-02-28"}, "failure missing"),
        (THREE(0, 2, 2), {"where": "v!=Incomplete"}, "refused.*as the file writes it.*"),
        ("id,outcome,gone|1,,1|1,success,|2,failure,", {"where": "gone!=1"}, "refused.*row 2 of.*"),
        ("id,a_1|1,success", {"outcome_column": "a___1"}, "refused.*there is no 'a___1'.*"),
        (
            "id,Complete?,a___1.factor,Complete?|1,Complete,FALSE,Incomplete",
            {"outcome_column": "#3", "codes": {"false": "failure"}},
            "refused.*'#4!=Incomplete'.*",
        ),
        ("id,PARAMCD,outcome|1,OS,success|2,PFS,failure", {}, "refused.*'PARAMCD=OS'.*"),
        ("id,outcome,date|1,success,13-02-2020;10:30".replace(",", "\t"), {}, "success"),
        (
            "record_id,redcap_event_name,no,outcome|7,base,2,|7,end,,failure",
            {"patient_column": "no", "where": "redcap_event_name=end"},
            "failure",
        ),
        ("id,cd4%|1,success", {"outcome_column": "cd4"}, "refused.*there is no 'cd4'.*"),
        ("id,v11|1,success", {"outcome_column": "v1.1"}, "refused.*there is no 'v1.1'.*"),
        ("id,Alive D28?|1,success", {"outcome_column": "alive_d28"}, "success"),
        ("id,outcome,site|1,success,x|1,,y", {}, "refused.*--accept sites.*"),
        ("id,outcome,sex|1,success,f|1,success,m", {"accept": "sites"}, "success"),
        ("id,outcome,site|1,,x|1,success,", {}, "success"),
        ("id,visit,outcome|1,d7,success|2,d28,failure", {}, "refused.*--where 'visit=VISIT'.*"),
        ("id,Event Name,outcome|1,d9_arm_1,success|2,d9_arm_2,failure", {}, "success failure"),
        ('id,outcome,n|1,success,"5 in|2,failure,ok|3,failure,2"', {}, "refused.*long-cells.*"),
        ('id,outcome,n|1,success,"Seen at home,|well, eating, walking"', {}, "success"),
        ("id,d7,outcome,n|1,failure,success", {}, "refused.*--accept short-rows.*"),
        ("id,outcome,d90|1,success|2,failure,success", {}, "refused.*--accept short-rows.*"),
        ("id,outcome,note|1,success|2,failure,late", {}, "success failure"),
        ("  id  outcome age|1 success 60|2|3  failure 7 ", {}, "success failure"),
        ("id d7 outcome|1 success", {}, "refused.*spaces do not show which is blank.*"),
        ("id,Day 28,|,outcome,date|1,success,2020-01-29", {}, "success"),
        ("id,arm,date,outcome|1,A,2020-01-01,success", {}, "refused.*dates of allocation.*"),
        ("id,arm,date,outcome|1,A,2020-01-01,success", {"outcome_date_column": "-"}, "success"),
        ("id,outcome,date|1,success,1970-01-01", {}, "refused.*'date:1970-01-01='.*"),
        ("id,outcome,date|1,success,ND", {"recode": {"date": {"nd": ""}}}, "success"),
        ("id,outcome,date|1,success,43900", {}, "refused.*count of days.*"),
        ("id,outcome,date|1,success,3 listopad 2020", {}, "refused.*not a date.*"),
        ("id,outcome|1,success", {"recode": {"sex": {"1": "f"}}}, "refused: --recode names.*"),
        ("id,outcome,date|1,success,2020-03-02|2,failure,17/02/2020", {}, "refused.*mixed-dates.*"),
        ("id,outcome,date|1,success,2020-03-22|2,failure,17/02/2020", {}, "failure success"),
        ("id,a___1|1,0", {"outcome_column": "a___1"} | BINARY, "refused.*--accept unticked.*"),
        ("id,a___1,a___2|1,0,1", {"outcome_column": "a___1"} | BINARY, "failure"),
        ("id,a___1,f_complete|1,0,|2,0,1", {"outcome_column": "a___1"} | BINARY, "failure"),
        (
            "id,A (choice=Y),Complete?|1,Unchecked,Incomplete",
            {"outcome_column": "#2", "codes": {"Unchecked": "failure"}},
            "refused.*'Complete.!=Incomplete'.*",
        ),
    ],
)
def test_outcomes(content, options, expected):
    check(changes(having().import_responses, content, **options), expected)


@pytest.mark.parametrize(
    ("top", "content", "expected"),
    [
        ({"import": {"outcome_date_column": "d"}}, "id,outcome,date|1,success,", "refused.*'d'.*"),
        ({"import": {"where": ["v>1"], "recode": {"v": {"x": "2"}}}}, THREE("x", 1, 0), "success"),
        ({"outcome_due_days": 28}, "id,visit,outcome|1,Day 7,success", "refused.*early visit.*"),
        ({"outcome_due_days": 28}, "id,visit,outcome|1,Day 28,success", "success"),
    ],
)
def test_the_protocols_word_is_used_exactly(top, content, expected):
    check(changes((trial := having(top)).import_responses, content), expected)
    assert trial.protocol.fits_format_1 == ("where" not in top.get("import", ()))
    assert trial.audit().ok


def test_a_patient_whom_the_file_has_at_another_site_is_questioned():
    trial = having(FACTORS, "1", {"site": "Leeds", "sex": "f"})
    check(changes(trial.import_responses, "id,outcome,site|1,success,Lyon"), "refused.*sites.*")
    check(changes(trial.import_responses, "id,outcome,site|1,success,04"), "success")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id;x|1;1,5|2;1.200,5|3;1.200", {}, "x: 1.5 x: 1200.5 x: 1200"),
        ("id;x|1;1,200|2;2.5", {}, "x: 1200 x: 2.5"),
        ("id;x|1;1 200|2;−1'000.5", {}, "x: 1200 x: -1000.5"),
        ("id;x|1;1,200", {}, "refused.*--decimal-mark.*"),
        ("id;x|1;1,200|2;2.5|3;2,5", {}, "refused.*--decimal-mark.*"),
        ("id;x|1;1,200", {"decimal_mark": ","}, "x: 1.2"),
        ("id;x|1;1.5", {"decimal_mark": ","}, "refused.*does not have the decimal mark.*"),
        ("id;x|1;1,20,0", {}, "refused.*not a number.*"),
        ("id;x|1;5 mg", {}, "refused.*--unit 'mg'.*"),
        ("id;x|1;5 mg|2;6|3;7,5MG", {"endpoint": "x", "unit": "mg"}, "x: 5 x: 6 x: 7.5"),
        ("id;x|1;5 mg|2;6 g", {"endpoint": "x", "unit": "mg"}, "refused.*'6 g'.*"),
        ("id;x|1;10³", {}, "refused.*not a number.*"),
        ("id;x|1;5|2;999", {}, "refused.*--map 999=missing.*"),
        ("id;x|1;500|2;999", {}, "x: 500 x: 999"),
        ("id,t,t_event,AVALU|1,5,1,MONTHS", {}, "refused.*--unit months.*"),
        (
            "id,fu (h),event|1,5,1",
            {"endpoint": "t", "outcome_column": "#2"},
            "refused.*--unit hours.*",
        ),
        (
            "id,t,CNSR,Event|1,5,1,Death",
            {"endpoint": "t", "censored_column": "CNSR"},
            "t: no event.*",
        ),
        (
            "id,a,t,event|1,2020-01-20,2020-02-01,1",
            {"endpoint": "t", "start_column": "a"},
            "refused.*--accept start-dates.*",
        ),
        ("id;x|1;n.b.", {}, "refused.*--map 'n.b.=missing'.*"),
        ("id;x|1;5-6", {}, "refused.*not a number.*"),
        ("id,t,t_event|1,2 weeks,1|2,3d,oui", {}, "t: event on day 14 t: event on day 3"),
        (
            "id,os_months,event|1,2,1",
            {"endpoint": "t", "outcome_column": "#2"},
            "refused.*--unit months.*",
        ),
        ("id,t,event|1,4,1", {"endpoint": "t", "unit": "months"}, "t: event on day 121.75"),
        ("id,t,t_event|1,2020-02-01,1", {}, "refused.*--start-column.*"),
        (
            "id,from,t,event|1,01/01/2020,13/02/2020,1|2,01/01/2020,01/03/2020,0|3,01/01/2020,,",
            {"endpoint": "t", "start_column": "from"},
            "t: event on day 43 t: no event by day 60",
        ),
        (
            "id,a,t,event|1,,2020-02-01,1",
            {"endpoint": "t", "start_column": "a"},
            "refused.*no date to start.*",
        ),
    ],
)
def test_numbers_and_times(content, options, expected):
    check(changes(having({"endpoints": ENDPOINTS}).import_responses, content, **options), expected)


def test_a_workbooks_numbers_are_exact_and_its_percentages_and_bare_formulas_questioned():
    def read(cells, form=None, **options):
        rows = [["id", "x"], *enumerate(cells, 1)]
        return changes(trial.import_responses, xlsx(rows, form), dry_run=True, **options)

    trial = having({"endpoints": ENDPOINTS})
    check(read([1.234, 2, "0,5"], {1: "0"}), "x: 1.234 x: 2 x: 0.5")
    with pytest.raises(RefusedError, match="--unit %"):
        trial.import_responses(file(xlsx([["id", "x"], [1, 0.07]], {1: "0%"})))
    check(read([0.07], {1: "0%"}, endpoint="x", unit="%"), "x: 7")
    check(read([0.07], {1: "0%"}, accept="fractions"), "x: 0.07")
    with pytest.raises(RefusedError, match="NOT CALCULATED"):
        trial.import_responses(file(xlsx([["id", "x"], [1, "=1+1"]])))


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_each_kind_of_workbook_keeps_zeros_and_errors(create, save):
    content = save([["id", "arm"], [7, "A"], [8, "#N/A"]], {0: "000"})
    found = create().import_allocations(file(content), dry_run=True)
    assert ([x.subject for x in found.changes], [x.row for x in found.problems]) == (["007"], [3])


@pytest.mark.parametrize(
    ("form", "number", "shown"),
    [
        ('"LE-"000', 7, "LE-007"),
        (r"00\-000", 1007, "01-007"),
        ("0.00", 1.1, "1.10"),
        ("00", 123, "123"),
        ("0", 2.6, "2.6"),
    ],
)
def test_a_number_is_shown_by_its_format(form, number, shown):
    assert _display(form)(number) == shown


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        (["Failure", "Success"], {}, "failure success"),
        (["Dead", "Alive"], {"codes": {"dead": "failure", "2": "success"}}, "failure success"),
        (["Dead", "Alive"], {}, "refused.*'1', which the file labels 'Dead', is no known.*"),
        (["Failure", "Success"], {"codes": {"1": "success"}}, "refused.*is mapped to 'success'.*"),
    ],
)
def test_value_labels(kind, labels, options, expected):
    rows = [["id", "outcome", "date"], [1, 1, dt.date(2020, 2, 1)], [2, 2, dt.date(2020, 2, 2)]]
    content = dataset(kind, rows, variable_value_labels={"outcome": dict(enumerate(labels, 1))})
    check(changes(having().import_responses, content, **options), expected)


def test_a_statistics_files_missing_codes_and_labelled_states_are_not_taken_at_face_value():
    read = having({"endpoints": ENDPOINTS}).import_responses
    rows = [["id", "x"], [1, 88], [2, 1.5], [3, None]]
    declared = dataset("sav", rows, missing_ranges={"x": [88]})
    check(changes(read, declared), "refused.*marked in the file.*--map 88=missing.*")
    labelled = dataset("dta", rows, variable_value_labels={"x": {88: "Not done"}})
    check(changes(read, labelled), "refused.*--map 88=missing.*")
    check(changes(read, declared, endpoint="x", codes={"88": "missing"}), "x: missing x: 1.5")
    rows = [["id", "t", "t_event"], [1, 9, 1], [2, 9, 2]]
    states = dataset("sav", rows, variable_value_labels={"t_event": {1: "No", 2: "Yes"}})
    check(changes(read, states), "t: no event by day 9 t: event on day 9")
    for cut in (states[:-20], dataset("xport", rows)[:-70]):
        check(changes(read, cut), "refused.*cut short.*")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id,arm|MAR-01,A|12-3,B", {}, "allocated to A allocated to B"),
        ("id,arm|janv-01,A", {}, "refused.*looks like a date.*"),
        ("id,arm|1/2/2020,A", {}, "refused.*looks like a date.*"),
        ("id,arm|Jan-01,A", {"accept": "ids"}, "allocated to A"),
        ("id,arm|NA,A", {}, "refused.*error or a blank.*"),
        ("id,arm|12345678901234500,A", {}, "refused.*rounded.*"),
        ("id,arm|001,A", {}, "refused.*may be the trial's patient '1'.*"),
        ("id,arm|x,A|Total,", {}, "allocated to A"),
        ("id,arm|x,9|y,B", {"arm_codes": {"9": "none"}}, "allocated to B"),
        ("id,arm,outcome|x,NA,success", {}, "refused.*outcome but no arm.*"),
        ("id,arm,date|x,A,2020-02-02|y,B,2020-02-01|z,B,", {}, "refused.*--accept row-order.*"),
        ("id,arm,date|x,A,2020-02-02|y,B,2020-02-01", {"accept": "row-order"}, ".*A .*B"),
        ("id,arm,date|x,A,2020-02-01T09:00-05:00|y,B,2020-02-01T12:00+01:00", {}, ".*B .*A"),
        ("id,arm,date,time|x,A,2020-02-01,15:00|y,B,2020-02-01,09:00", {}, ".*B .*A"),
        (
            "id,arm,date,outcome|x,A,2020-02-01,|x,,2020-03-01,success|y,B,2020-02-02,",
            {},
            ".*B success",
        ),
        ("id,arm,date|x,A,2020-02-01 2:00 PM|y,B,2020-02-01 9:00 AM", {}, ".*B .*A"),
        (
            "id,arm,date|x,A,2020-02-02|y,B,2020-02-01|z,B,2020-02-02",
            {"followed_design": True},
            "refused.*--accept same-day.*",
        ),
        ("id,arm,date|x,A,2019-02-02", {"followed_design": True}, "refused.*who came later.*"),
    ],
)
def test_allocations(content, options, expected):
    check(changes(having().import_allocations, content, **options), expected)


def test_na_may_be_an_arm(create):
    read = create(arms=["noradrenaline", "saline"]).import_allocations
    check(changes(read, "id,arm|1,NA|2,saline"), "refused.*'NA' is no known arm.*")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id,event|1,Week 1", {}, "refused.*is a visit.*"),
        ("id,aeterm,aeoccur|1,Fever,N|1,Rash,Y", {}, "Rash 1"),
        ("id,event|1,Rash", {}, "Rash 1"),
        ("id,term,aeterm|1,#N/A,fell", {}, "fell 1"),
        ("id,term,serious|1,NA,Y", {}, "refused.*seems to be an event.*"),
        ("id,term,onset|1,,2020-01-02", {}, "refused.*seems to be an event.*"),
        ("id,term,serious|1,None,N|2,Rash,Ja", {}, "Any serious event 1 Rash 1 Serious: Rash 1"),
        ("id,term,serious|1,Rash,2", {"recode": {"serious": {"2": "no"}}}, ".* event 0 Rash 1"),
        (
            "id,term,grade|1,X,III|1,X,Severe (3)|1,X,G2|1,X,4: bad",
            {},
            "Any of grade 3 or above 3 X 4",
        ),
        ("id,term,grade|1,X,Grade 2-3", {}, "refused.*no known grade.*"),
        ("id,term,grade|1,X,1 - Severe", {}, "refused.*no known grade.*"),
        ("id,term|Jan-01,X", {}, "refused.*looks like a date.*"),
        ("record_id,rand_num,term|1,2,X", {}, "refused.*'rand_num' could hold the IDs.*"),
    ],
)
def test_adverse_events(content, options, expected):
    trial = having({"import": {"patient_column": "rand_no"}})
    try:
        rows = trial.open_report(
            adverse_events=text(content), listing=options
        ).pooled.adverse_events
        found = " ".join(f"{row.what} {row.events}" for row in rows[1:])
    except RefusedError as error:
        found = f"refused: {error}"
    check(found, expected)


@pytest.mark.parametrize(
    "written",
    [
        "4 mars 2026",
        "4. März 2026",
        "4 de marzo de 2026",
        "04-mrt-26",
        "4 марта 2026 г.",
        "2026年3月4日",
        "Wednesday, March 4, 2026",
    ],
)
def test_dates_in_other_languages(written):
    assert [*readings(written).values()] == [dt.date(2026, 3, 4)]


@pytest.mark.parametrize(
    ("written", "first"),
    [
        *(
            (x, (3, 1))
            for x in ("2026-03", "2026-03-UK", "UN-MAR-2026", "03/2026", "UNMAR2026", "Mar 2026")
        ),
        *((x, (1, 1)) for x in ("2026", "UNK-UNK-2026", "2026-00-00")),
        ("2026---07", (1, 7)),
        *((x, None) for x in ("2026-03-04", "04/03/2026", "04MAR2026", "2026-13", "20260304")),
    ],
)
def test_part_of_a_date_counts_from_its_first_day(written, first):
    found = earliest(written)
    assert (found and [*readings(found).values()]) == (first and [dt.date(2026, *first)])


def test_a_label_is_the_id_only_where_the_code_cannot_be_and_may_give_a_unit():
    read = having({"endpoints": ENDPOINTS}).import_responses
    rows = [["id", "t", "t_event"], [1, 5, 1], [2, 6, 1]]
    shifted = dataset("dta", rows, variable_value_labels={"id": {1: "2", 2: "3"}})
    check(changes(read, shifted), "refused.*either could be meant.*")
    in_months = dataset("sav", rows, column_labels={"t": "Survie (mois)"})
    check(changes(read, in_months), "refused.*--unit months.*")
    check(changes(read, xlsx(rows[:2], {1: '0 "weeks"'})), "t: event on day 35")
