import csv
import io
import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ambuswarm.runtime.csv_files import guard_cell, unguard_cell, write_csv

TEXTS = st.text(st.sampled_from("a=+-@'\",; \t\r\n1"), max_size=10)


@given(TEXTS)
@example("x;=1+1;")
@example(" =1+1")
@example('x;"=1+1')
def test_no_separator_that_a_spreadsheet_may_use_lays_a_formula_bare(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "guarded.csv"
    write_csv(path, ["a", "b", "c"], [[text, "b", text], ["a", text, "c"]])
    if re.fullmatch(r"[+-]1+", text):
        assert guard_cell(text) == text
        return
    for separator in ",;\t":
        written = io.StringIO(path.read_bytes().decode(), newline="")
        for row in csv.reader(written, delimiter=separator):
            assert not any(cell.strip().startswith(tuple("=+-@")) for cell in row), row


@given(TEXTS)
def test_guarded_text_comes_back_whole(text):
    assert unguard_cell(guard_cell(text)) == text


@pytest.mark.parametrize(("stored", "text"), [("'=1", "=1"), ("'\t=1", "\t=1"), ("x;=1", "x;=1")])
def test_cells_of_older_run_folders_are_read_as_before(stored, text):
    assert unguard_cell(stored) == text
