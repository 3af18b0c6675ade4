"""A simulator that counts its calls, and the ways in which people save its tables."""

import csv
import io
import unicodedata

import moocore
import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.optimize import minimize

from pymoo_apg import APG

METALS = ["stål", "=alloy", -1, None, "007", "a, b; c"]
PART = {
    "depth": Real(bounds=(0.5, 2)),
    "status": Integer(bounds=(0, 6)),  # the name of one of the journal's own columns
    "metal": Choice(options=METALS),
    "hollow": Binary(),
}


class Killed(BaseException):
    pass


def bowls(x):
    return [((x - 0.2) ** 2).mean() / 0.25, ((x - 0.7) ** 2).mean() / 0.25]


def part(x):
    strength = x["depth"] ** 2 * (1 + x["status"]) * (2 + METALS.index(x["metal"]))
    mass = (x["depth"] + 0.2 * x["status"]) * (1 + METALS.index(x["metal"]) / 9) - 0.1 * x["hollow"]
    return {"F": [mass, 1 / strength + 0.01 * x["hollow"]], "grade": f"@{x['status']}", "f3": mass}


class Simulator(ElementwiseProblem):
    """`function` gives F or a dict of outputs. It is killed once it has had `lives` designs."""

    def __init__(self, function=bowls, lives=np.inf, **options):
        box = {} if "vars" in options else {"n_var": 4, "xl": 0.0, "xu": 1.0}
        super().__init__(**{"n_obj": 2, **box, **options})
        self.function, self.lives, self.calls = function, lives, []

    def _evaluate(self, x, out, *args, **kwargs):
        x = x if isinstance(x, dict) else np.array([float(one) for one in x])
        if len(self.calls) >= self.lives:
            raise Killed
        self.calls.append(x)
        given = self.function(x)
        out.update(given if isinstance(given, dict) else {"F": given})


def bracket(**options):
    return Simulator(part, vars=PART, **options)


def noisy(size, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    return lambda x: bowls(x) + rng.normal(shift, size, 2)


def solve(problem, budget=150, seed=1, **settings):
    """Unless asked for, no surrogate, which is slow, and no trace, which takes some budget."""
    algorithm = APG(**{"pop_size": 20, "surrogate": False, "gradient": "finite", **settings})
    return minimize(problem, algorithm, budget and ("n_eval", budget), seed=seed)


def volume(F, ref=1.1):
    return moocore.hypervolume(np.atleast_2d(F), ref=ref)


def rows_in(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def cells_in(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def saved(rows, separator=",", end="\n", encoding="utf-8", above="", **style):
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=end, **style).writerows(
        rows
    )
    return (above + text.getvalue()).encode(encoding)


def each_number(rows, change):
    def cell(text):
        try:
            return change(float(text)) if "." in text else text
        except ValueError:
            return text

    return [list(map(cell, row)) for row in rows]


def with_commas(rows):
    return each_number(rows, lambda number: repr(number).replace(".", ","))


# Each gives the bytes of a file with the same content as these rows.
FORMS = {
    "semicolons": lambda rows: saved(rows, ";"),
    "german_excel": lambda rows: saved(with_commas(rows), ";", "\r\n", "cp1252"),
    "quoted_commas": lambda rows: saved(with_commas(rows)),
    "unicode_text": lambda rows: saved(rows, "\t", "\r\n", "utf-16"),
    "marked": lambda rows: saved(rows, encoding="utf-8-sig", quoting=csv.QUOTE_ALL),
    "old_mac": lambda rows: saved(rows, end="\r"),
    "accents_apart": lambda rows: unicodedata.normalize("NFD", saved(rows).decode()).encode(),
    "capitals": lambda rows: saved([[f" {cell.upper()} " for cell in row] for row in rows]),
    "empty_rows": lambda rows: saved([rows[0], [], *rows[1:3], [" "], *rows[3:], [""] * 5]),
    "index": lambda rows: saved([[i - 1 if i else "", *row] for i, row in enumerate(rows)]),
    "title": lambda rows: saved(rows, ";", above="sep=;\nResults, as of May\n\n"),
    "reversed": lambda rows: saved([row[::-1] for row in rows]),
    "own_column": lambda rows: saved(
        [[*row, "" if i else "remark", ""] for i, row in enumerate(rows)]
    ),
    "no_last_line_end": lambda rows: saved(rows)[:-1],
}
