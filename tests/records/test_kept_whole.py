"""A journal reads whatever it wrote, and loses no row to a spreadsheet, a quote or the disk."""

import csv
import errno
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from costly_support import (
    FORMS,
    PART,
    Killed,
    Simulator,
    bowls,
    cells_in,
    each_number,
    part,
    rows_in,
    saved,
    solve,
    volume,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pymoo.core.individual import Individual
from pymoo.core.variable import Binary, Choice, Integer, Real
from workflow_support import assert_same_run

from pymoo_apg.choosing.recorded import Recorded

HERE = Path(__file__).parent
TRAPS = ["007", "1.10", "1.1", "NA", "none", "true", "#1a", "1,5", "", " a ", "=1", "'=1", '"a"']
TRAPS += ["# of fins", "f1", "Status", "out:x", "used:t", "a\nb", "a\r", "x1 x2 f1 f2", "nan", "-1"]
# NumPy drops a NUL at the end of a text, before any journal sees it.
TEXTS = st.sampled_from(TRAPS) | st.text(max_size=12).map(lambda text: text.rstrip("\0"))
OUTPUT_NAMES = TEXTS.filter(lambda name: not hasattr(Individual(), name))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


# Text


@pytest.mark.slow
@settings(max_examples=60)
@example(["t", "c"], ["a", "b"], {"log": "step ok. " * 20_000})
@example(["t", "c"], ["a", "b"], {"log": "x1 x2 x3 f1 f2 g1 g2 g3 h1 run error status format " * 3})
@example(["# of fins", "c"], ["1.10", "1.1"], {"a\nb": "iter 3\nerror 1e-3\n", "a b": "007"})
@given(
    st.lists(TEXTS, min_size=2, max_size=2, unique=True),
    st.lists(TEXTS, min_size=2, max_size=3, unique=True),
    st.dictionaries(OUTPUT_NAMES, TEXTS | st.floats(allow_nan=False), max_size=3),
)
def test_any_names_options_and_outputs_come_back_unchanged(names, options, outputs):
    def run():
        def function(x):
            index = options.index(x[names[1]])
            return {"F": [x[names[0]] + index, -x[names[0]] - index], **outputs}

        kinds = dict(zip(names, [Real(bounds=(0, 1)), Choice(options=options)], strict=True))
        return solve(Simulator(function, vars=kinds), 6, journal=path)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.csv"
        first, again = run(), run()
        assert len(again.problem.calls) == 2 and len(path.read_bytes().splitlines()) == 7
    assert again.X.tolist() == first.X.tolist()
    for key, value in outputs.items():
        assert [one.get(key) for one in again.opt] == [value] * len(first.X)


def test_reading_a_long_text_leaves_the_limit_of_csv_as_it_was(path):
    usual = csv.field_size_limit()
    for _ in range(2):
        solve(Simulator(lambda x: {"F": bowls(x), "log": "a," * usual}), 2, journal=path)
    assert csv.field_size_limit() == usual


@pytest.mark.parametrize(
    "options",
    [["007", "010", "1e3"], ["1.10", "1.1"], ["none", "6061"], ["true", "NA", "#1a"], [1, 2.5, 4]],
)
def test_show_gives_each_variable_as_it_was(path, options):
    def function(x):
        place = x["# of fins"] + 10 * options.index(x["grade"]) + 100 * x["hollow"] + x["depth"]
        return [place, -place]

    kinds = {"# of fins": Integer(bounds=(1, 9)), "grade": Choice(options=options)}
    kinds |= {"hollow": Binary(), "depth": Real(bounds=(0, 1))}
    designs = solve(Simulator(function, vars=kinds), 20, journal=path).problem.calls

    def as_text(x):
        return repr({key: np.asarray(value).item() for key, value in x.items()})

    shown = set(map(as_text, Recorded(path).front(100).X))
    assert len(shown) > 5 and shown <= set(map(as_text, designs))


def test_a_new_column_leaves_the_bytes_of_another_code_page(path):
    solve(Simulator(), 5, journal=path)
    rows = [[*row, "粗い, メッシュ" if i else "備考"] for i, row in enumerate(cells_in(path))]
    path.write_bytes(saved(rows, encoding="cp932", above="結果\n"))
    for paid in (5, 2):
        problem = Simulator(lambda x: {"F": bowls(x), "質量": "重い"})
        res = solve(problem, 8, journal=path)
        assert len(problem.calls) <= paid and set(res.opt.get("質量")) <= {"重い", ""}
    title, header, *rows = csv.reader(path.read_text(encoding="cp932").splitlines())
    assert (title, header[-1], rows[4][-1]) == (["結果"], "備考", "粗い, メッシュ")


# Formats


def logged(log):
    def function(x):
        if x["depth"] > 1.85:
            raise TimeoutError("no convergence")
        return part(x) | {"log": log.format(x["status"])}

    return Simulator(function, vars=PART)


@pytest.mark.parametrize(
    ("name", "log"),
    [("journal_680d731.csv", '"mesh {}", done'), ("journal_format_2.csv", "mesh {}\ndone\n")],
)
def test_a_released_journal_opens_whole(path, name, log):
    shutil.copy(HERE / name, path)
    res = solve(logged(log), 5, journal=path, catch=(TimeoutError,), pop_size=100)
    F = [[row["f1"], row["f2"]] for row in rows_in(path) if row["status_2"] == "ok"]
    assert len(res.problem.calls) == 2
    assert volume(res.F, 9) == pytest.approx(volume(np.array(F, dtype=float), 9))
    assert res.opt.get("log").tolist() == [log.format(x["status"]) for x in res.X]


def test_designs_that_a_closed_pool_has_failed_in_an_older_journal_are_tried_again(path):
    shutil.copy(HERE / "journal_680d731.csv", path)
    lost = [row["depth"] for row in rows_in(path) if "Pool not running" in row["error"]]
    res = solve(logged(""), 40, 2, n_offsprings=2, journal=path, catch=(TimeoutError,))
    assert len(lost) == len(res.problem.calls) - 2 == 6
    assert "failures" not in res.algorithm.findings


# Lost rows


def saving(path, opened, times, change=saved, **options):
    """A model beside a spreadsheet that opens the journal at one call, and saves it at others."""
    seen = []

    def function(x):
        if len(problem.calls) == opened:
            seen.extend(cells_in(path))
        if len(problem.calls) in times:
            path.write_bytes(change(seen))
        return {"F": bowls(x), "log": "two\nlines"}

    problem = Simulator(function, **options)
    return problem


CHANGES = {
    "plain": saved,
    "german": FORMS["german_excel"],
    "sorted": lambda rows: saved([rows[0], *sorted(rows[1:])]),
    "rounded": lambda rows: saved(each_number(rows, lambda number: f"{number:.3g}")),
    "emptied": lambda rows: b"",
}


@pytest.mark.parametrize("change", CHANGES)
def test_rows_that_a_spreadsheet_saves_over_are_written_again(path, change):
    with pytest.warns(UserWarning, match=r"saved .*runs.csv without \d+ of its rows"):
        first = solve(saving(path, 35, (60, 100), CHANGES[change]), 100, journal=path)
    assert len(Recorded(path)) == 100
    again = solve(saving(path, 0, ()), 100, journal=path)
    assert len(again.problem.calls) <= 3 and set(again.opt.get("log")) == {"two\nlines"}
    if change not in ("sorted", "rounded"):
        assert_same_run(again, first)


def test_the_rows_of_an_earlier_job_and_those_saved_over_at_the_very_end_come_back(path):
    with pytest.raises(Killed):
        solve(saving(path, 0, (), lives=30), 40, journal=path)
    stale = saved(cells_in(path)[:11])

    def save_at_the_end(algorithm):
        if not algorithm.has_next():
            path.write_bytes(stale)

    with pytest.warns(UserWarning, match="without 30 of its rows"):
        first = solve(saving(path, 0, ()), 40, journal=path, callback=save_at_the_end)
    assert_same_run(again := solve(saving(path, 0, ()), 40, journal=path), first)
    assert len(again.problem.calls) == 2


def test_a_failed_row_that_is_deleted_during_the_run_stays_deleted(path):
    def function(x):
        if len(problem.calls) == 9:
            path.write_bytes(saved([row for row in cells_in(path) if "failed" not in row]))
        return [np.nan] * 2 if len(problem.calls) == 3 else bowls(x)

    solve(problem := Simulator(function), 12, journal=path)
    assert [row["status"] for row in rows_in(path)] == ["ok"] * 11


@pytest.mark.parametrize("setting", ["journal", "sampling"])
@pytest.mark.parametrize("other", ["fine", '"coarse', '5 inch"'])
def test_an_open_quote_is_named_by_its_line(path, setting, other):
    solve(Simulator(), 20, journal=path)
    notes = {0: "note", 5: '"coarse mesh', 6: other}
    lines = path.read_text().splitlines()
    path.write_text(text := "".join(f"{one},{notes.get(i, '')}\n" for i, one in enumerate(lines)))
    with pytest.raises(ValueError, match=r"runs.csv, line 6: a quote is opened and not closed"):
        solve(Simulator(), **{setting: path})
    assert path.read_text() == text


def test_a_note_of_several_lines_is_one_cell(path):
    first = solve(Simulator(), 20, journal=path)
    rows = [
        [*row, 'a "fine" mesh,\nbut slow' if i else "note"] for i, row in enumerate(cells_in(path))
    ]
    path.write_bytes(saved(rows))
    assert_same_run(solve(Simulator(), 20, journal=path), first)


@pytest.mark.parametrize("text", ["Do not run this again\n", "status", "x1,x2,remark\n", "f1\n"])
def test_a_file_of_one_line_is_not_written_over(path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match="is not a journal"):
        solve(Simulator(), journal=path)
    assert path.read_text() == text


def test_a_header_alone_keeps_its_columns(path):
    path.write_text("remark;x1;x2;x3;x4;f1;f2\n")
    solve(Simulator(), 3, journal=path)
    assert path.read_text().startswith("remark;x1;") and len(Recorded(path)) == 3


# The disk and the lock


@pytest.mark.skipif(sys.platform == "win32", reason="it opens no folders")
def test_the_last_rows_and_the_folder_are_forced_to_the_disk(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    solve(Simulator(), 30, journal=path)
    assert (synced[-1].st_ino, synced[-1].st_size) == (path.stat().st_ino, path.stat().st_size)
    assert any(stat.S_ISDIR(one.st_mode) for one in synced)


def test_a_file_system_that_cannot_be_forced_is_not_called_full(path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    solve(Simulator(), 30, journal=path)
    assert len(rows_in(path)) == 30


RUN = """
import os, shutil, sys
from pymoo.problems import get_problem
from pymoo_apg import APG
algorithm = APG(journal="job/runs.csv").setup(get_problem("bnh"))
shutil.copytree("job", "copy")
if os.fork():
    print("set up", flush=True)
    sys.stdin.readline()
    os._exit(0)
sys.stdin.close()
os.read(int(sys.argv[1]), 1)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_the_lock_outlasts_a_copy_of_the_folder_and_a_forked_worker_does_not_keep_it(tmp_path):
    path, (waits, wakes) = tmp_path / "job/runs.csv", os.pipe()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "pass_fds": [waits]}
    with subprocess.Popen([sys.executable, "-c", RUN, str(waits)], cwd=tmp_path, **pipes) as job:
        try:
            assert job.stdout.readline() == b"set up\n"
            with pytest.raises(ValueError, match="Another run is using"):
                solve(Simulator(), 3, journal=path)
            job.stdin.close()
            job.wait()
            assert len(solve(Simulator(), 3, journal=path).problem.calls) == 3
        finally:
            os.close(wakes)
            os.close(waits)
