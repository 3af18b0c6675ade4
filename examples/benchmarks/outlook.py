"""What the message of a short run says of its last quarter, and what a longer run then gains."""

import argparse
import re
import warnings
from itertools import product
from multiprocessing import Pool

import moocore
import numpy as np
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tables import print_table

from pymoo_apg import APG

PROBLEMS = {name: {} for name in ("bnh", "srn", "tnk", "osy", "welded_beam", "truss2d", "kursawe")}
PROBLEMS |= {name: {"n_var": 8} for name in ("zdt1", "zdt2", "zdt3", "dtlz2", "dtlz7")}
PROBLEMS |= {name: {"n_var": 6, "n_obj": 2} for name in ("wfg4", "wfg7")}
LONGER = 3  # times the budget
WORTH_IT = 2.0  # percent of the hypervolume
BANDS = {"under 1%": (0, 1), "1 to 3%": (1, 3), "3% or more": (3, np.inf)}


def said_and_gained(name: str, budget: int, seed: int) -> tuple[float, float]:
    """Both in percent. NaN if the short run has no front."""
    warnings.simplefilter("ignore")
    problem = get_problem(name, **PROBLEMS[name])
    short, long = (
        minimize(problem, APG(gradient="finite"), ("n_eval", count), seed=seed)
        for count in (budget, LONGER * budget)
    )
    if long.F is None or not (said := re.search(r"brought ([\d.]+)%", short.message)):
        return np.nan, np.nan
    corner = long.F.max(axis=0) + 0.1 * np.ptp(long.F, axis=0)
    before, after = (moocore.hypervolume(res.F, ref=corner) for res in (short, long))
    return float(said[1]), 100 * (1 - before / after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems, and one run of each")
    quick = parser.parse_args().quick
    runs = product(["bnh", "zdt1"], [15], [1]) if quick else product(PROBLEMS, [30, 100], [1, 2])
    with Pool(2) as pool:
        said, gained = np.array(pool.starmap(said_and_gained, runs, chunksize=1)).T
    rows = []
    for band, (low, high) in BANDS.items():
        if len(gains := gained[(low <= said) & (said < high)]):
            figures = f"{np.median(gains):.1f}%", f"{gains.max():.0f}%"
            rows.append([band, str(len(gains)), str((gains >= WORTH_IT).sum()), *figures])
    header = ["The last quarter brought", "Runs", "Gained 2% or more", "Median gain", "Most"]
    print_table(f"With {LONGER} times the budget", header, rows)


if __name__ == "__main__":
    main()
