"""What a report says of given rows and caveats, without any interposer."""

import json
import pickle
from contextlib import nullcontext
from xml.etree import ElementTree

from ozblas.interposer._reports._report import Report, Row


def report_of(*rows, audit=False, **settings):
    report = Report("exact", 0, audit, nullcontext(), tuple, **settings)
    for row in rows:
        report._add(row)
    return report


def test_the_first_lines_give_the_share_the_time_and_the_verdict():
    inside = Row("dgeev", (9,), {"not covered": 1}, seconds=2, operations=8000, level3_operations=4000)
    report = report_of(
        inside, Row("dgeev", (9,), operations=2000, emulated_operations=2999), reproducible=True
    )
    share, verdict = str(report).splitlines()[1:3]
    assert "29.9%" in share and "2.000 s" in share and verdict.startswith("Reproducible: yes")
    data = json.loads(report.to_json())
    assert (data["emulated_share"], data["level3_emulated_share"]) == (0.2999, 2999 / 4000)
    assert (report.emulated_share, report_of().emulated_share) == (0.2999, 0)


def test_only_caveats_that_may_change_bits_spoil_reproducible_and_a_childs_count_too():
    report, child = report_of(reproducible=True), report_of(Row("ddot", (3,), emulated=2), reproducible=True)
    report._add_caveat("Harmless.", varies=False)
    assert report.reproducible and not report_of().reproducible
    for _ in range(2):
        child._add_caveat("Another BLAS.", varies=True)
        report._merge(pickle.loads(pickle.dumps(child)))
    assert (report.reproducible, report.caveats, report.emulated) == (
        False,
        ["Another BLAS.", "Harmless."],
        4,
    )
    assert str(report).splitlines()[2:5] == ["Reproducible: no.", "- Another BLAS.", "- Harmless."]


def test_the_table_has_twenty_rows_costliest_first_and_loses_no_call():
    report = report_of(*(Row(f"r{i % 7}", (i,), emulated=1, seconds=i) for i in range(1, 101)))
    report._add_caveat("a < b & c", varies=False)
    page = ElementTree.fromstring(report._repr_html_())
    cells = [[cell.text for cell in row] for row in page.find("table/tbody")]
    seconds = [float(row[6]) for row in cells[:-1]]
    assert len(cells) == 20 and seconds == sorted(seconds, reverse=True)
    assert sum(int(row[2]) for row in cells) == len(json.loads(report.to_json())["rows"]) == 100
    assert page.find("ul/li").text == "a < b & c"


def test_a_hard_matrix_does_not_hide_the_call_that_got_worse():
    hard, worse = (
        Row("dgetrf", (9, 9), residual=r, native_residual=n) for r, n in [(1e-3, 1e-3), (1e-9, 1e-16)]
    )
    assert "WARNING" not in str(report_of(hard, Row("dgetrf", (1, 1), residual=2e-16, native_residual=0.0)))
    assert "WARNING: dgetrf on 9 x 9 was less accurate" in str(report_of(hard, worse, hard, audit=True))


def test_a_report_pickled_before_it_had_operations_and_caveats_still_opens():
    row, report = Row.__new__(Row), Report.__new__(Report)
    vars(row).update(routine="dgemm", shape=(2, 2, 2), reasons={}, emulated=1)
    vars(report).update(_slices="auto", _min_size=0, _audit=False, _lock=nullcontext(), _refresh=tuple)
    report._rows = {("dgemm", (2, 2, 2)): row}
    report = pickle.loads(pickle.dumps(report, 0).replace(b"interposer._reports._row", b"interposer._report"))
    assert (report.emulated, report.reproducible, report.caveats, report.emulated_share) == (1, False, [], 0)
    assert "1 calls emulated" in str(report)
