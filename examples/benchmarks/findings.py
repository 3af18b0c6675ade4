"""How often each finding is false, and how often it is missed, on models whose truth is known."""

import argparse
import warnings
from collections import Counter
from itertools import product
from multiprocessing import Pool

from pymoo.optimize import minimize
from tables import print_table
from truths import TRUTHS

from pymoo_apg import APG


def codes_found(name: str, budget: int, seed: int) -> set[str]:
    """The findings of one run. A `budget` of 0 stands for no termination."""
    warnings.simplefilter("ignore")
    truth, termination = TRUTHS[name], ("n_eval", budget) if budget else None
    res = minimize(truth.make(), APG(**truth.settings()), termination, seed=seed)
    return set(res.algorithm.findings)


def share(count: int, total: int) -> str:
    return f"{count} of {total}" + (f" ({count / total:.0%})" if count else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TRUTHS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[0, 3000, 200])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="three models, and one run of each")
    args = parser.parse_args()
    if args.quick:
        args.names, args.budgets, args.seeds = ["bowls", "faint noise", "two wells"], [2000], 1
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    runs = list(product(args.names, args.budgets, seeds))
    with Pool(args.jobs) as pool:
        results = pool.starmap(codes_found, runs, chunksize=1)

    given, due, missed, false = Counter(), Counter(), Counter(), Counter()
    for (name, budget, _), found in zip(runs, results, strict=True):
        truth = TRUTHS[name]
        given.update(found)
        false.update((code, name, budget) for code in found - {truth.code, *truth.also})
        if truth.code:
            due[truth.code, budget] += 1
            missed[truth.code, budget] += truth.code not in found
    n_false = Counter(code for code, _, _ in false.elements())
    rows = [
        [f"`{code}`", share(n_false[code], given[code])]
        + [share(missed[code, budget], due[code, budget]) for budget in args.budgets]
        for code in dict.fromkeys([*(code for code, _ in due), *given])
    ]
    ends = [f"at {budget:,}" if budget else "with no termination" for budget in args.budgets]
    print_table("Findings", ["Code", "False, of those given", *(f"Missed {e}" for e in ends)], rows)
    print(f"False in all: {share(n_false.total(), given.total())}, in {len(runs)} runs.")
    for (code, name, budget), count in sorted(false.items()):
        print(f"- {code} on {name}, budget {budget or 'none'}: {count}")


if __name__ == "__main__":
    main()
