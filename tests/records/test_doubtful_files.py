"""Files that look readable, and would give a wrong number if taken at their word."""

import pytest

SURGERIES = "patient_id,surgery_date,age,{}\nP1,2019-01-10,50,{}\n"


@pytest.mark.parametrize("quotes", [('"see note', 'gauze 4"'), ('"', '"')])
@pytest.mark.parametrize("rows_between", [0, 3])
def test_stray_quotes_hide_no_rows(registry, quotes, rows_between):
    notes = [quotes[0], *["x"] * rows_between, quotes[1]]
    rows = "".join(f"P1,2019-01-1{day},10,{note}\n" for day, note in enumerate(notes))
    message = registry.refusal(fills=f"patient_id,fill_date,ome,note\n{rows}")
    assert "fills.csv, row 2: a double quote opens here" in message


def test_a_note_may_still_run_over_lines(registry):
    fills = 'patient_id,fill_date,ome,note\nP1,2019-01-10,5,"a, b\nc, d, e, f"\nP1,2019-01-20,9,\n'
    assert registry.run(fills=fills).refills == [(10, 9)]


@pytest.mark.parametrize("column", ["death_date", "followup_end"])
@pytest.mark.parametrize("value", ["1900-01-01", "12/30/1899", "1753-01-01", "99999999"])
def test_a_placeholder_ends_no_follow_up(registry, column, value):
    result = registry.run(surgeries=SURGERIES.format(column, value))
    assert result.rows == [("P1", 10, 1, 100), ("P1", 345, 0, None)]


def test_a_placeholder_discharge_opens_no_endless_window(registry):
    result = registry.run(
        surgeries=SURGERIES.format("discharge_date", "9999-12-31") + "P2,2019-01-10,50,\n",
        fills="patient_id,fill_date,ome\nP1,2019-09-01,5\nP2,2019-01-10,5\n",
    )
    assert result.attrition["initial_fill"] == 1
    assert result.notes["placeholder_dates"].count == 1


def test_a_placeholder_is_no_first_surgery(registry):
    message = registry.refusal(surgeries=SURGERIES.format("sex", "F") + "P1,1900-01-01,50,F\n")
    assert "row 3, surgery_date: this is missing or a placeholder" in message


@pytest.mark.parametrize(
    ("row", "setting"), [("P1;2019-01-20;1.350", "decimal"), ("P1;05.03.2019;9", "date_format")]
)
def test_one_file_does_not_settle_another_s_style(registry, row, setting):
    registry.write("x/a.csv", "patient_id,fill_date,ome\nP1,01/16/2019,7.5\n")
    registry.write("x/b.csv", f"patient_id;fill_date;ome\n{row}\n")
    message = registry.refusal('sources.fills.path = "x/*.csv"')
    assert message.startswith("b.csv, row 2") and setting in message


@pytest.mark.parametrize(
    ("written", "pattern"),
    [
        ("201902051230", "%Y%m%d%H%M"),
        ("05-FEB-19 12.00.00.000000 AM", "%d-%b-%y %I.%M.%S.%f %p"),
        ("2052019", "%m%d%Y"),
    ],
)
def test_a_date_format_fits_what_databases_write(registry, written, pattern):
    fills = f"patient_id,fill_date,ome\nP1,2019-01-10,5\nP1,{written},9\n"
    result = registry.run(f'sources.fills.date_format = "{pattern}"', fills=fills)
    assert result.refills == [(26, 9)]


@pytest.mark.parametrize("written", ["1e+05", "'100000"])
def test_an_id_as_r_or_excel_writes_it(registry, written):
    result = registry.run(
        surgeries="patient_id,surgery_date,age\n100000,2019-01-10,50\n",
        fills=f"patient_id,fill_date,ome\n100000,2019-01-10,5\n{written},2019-01-20,9\n",
    )
    assert result.refills == [(10, 9)]


@pytest.mark.parametrize("header", ["EXPIRED_DT", "Date Died", "DTH_DT"])
def test_a_column_that_may_hold_deaths_is_pointed_out(registry, header):
    result = registry.run(surgeries=SURGERIES.format(header, "2019-06-01"))
    assert "not read as death_date" in result.notes["unused_column"].text


def test_a_renamed_column_is_not_offered_for_another_role(registry):
    result = registry.run(
        'sources.surgeries.columns = { followup_end = "death_or_last_seen" }',
        surgeries=SURGERIES.format("death_or_last_seen", "2019-06-01"),
    )
    assert "unused_column" not in result.notes


def test_a_column_with_a_role_is_not_offered_for_another(registry):
    result = registry.run(surgeries=SURGERIES.format("followup_start", "2010-01-01"))
    assert "unused_column" not in result.notes
