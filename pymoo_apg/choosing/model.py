"""The problem of a finished run, evaluated further within a budget."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair

from pymoo_apg.algorithm import APG
from pymoo_apg.algorithm.caller import Caller
from pymoo_apg.algorithm.capacity import require_few_objectives
from pymoo_apg.algorithm.reporting import as_population
from pymoo_apg.algorithm.settings import Method
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.rules import Repair, foreign_code, rules_of
from pymoo_apg.choosing.window import Walled, Walls
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.space import Array, row_keys, without_repeats
from pymoo_apg.gradients.oracle import Oracle, oracle_for
from pymoo_apg.gradients.survey import LENGTH, LINES
from pymoo_apg.loop.run import Run
from pymoo_apg.policy import FINDING, Plan, Role, plan
from pymoo_apg.records.replay import Picks
from pymoo_apg.records.results import evaluated_members
from pymoo_apg.search.diagnosis import JITTER
from pymoo_apg.search.independent import IndependentSearch
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Search
from pymoo_apg.trials import Trial, Trials

SEED = 0  # of every pick and zoom, so that the same call gives the same answer
STEPS_TO_PICK = 10  # about what a descent takes from a point near the front
STATE_THEM = "give the rule as Front(res, repair=...), with pymoo's NoRepair() if there is none."
ROUGH = {"noise", "steps", "random_repair"}  # findings under which a descent may end anywhere


class Model:
    """Runs the searches of a `Front`. It works on copies of all but the problem.

    Raises a `ValueError` if the designs are of a kind that APG cannot move, such as permutations,
    or if it is not known what rules they keep. A `repair` states those that the run does not show.
    """

    def __init__(
        self, problem: Problem, algorithm: Any, front: Population, gradient: str | None, repair: Any
    ) -> None:
        require_few_objectives(len(front[0].F))
        self.problem, self.algorithm, self.n_eval = problem, algorithm, 0
        self.evaluator = copy.copy(getattr(algorithm, "evaluator", None) or Evaluator())
        self.listed = [key for key in self.evaluator.evaluate_values_of if key not in {*"FGH"}]
        self.diagnosed = own = isinstance(algorithm, APG)
        self.encoding = _encoding(problem, algorithm, front, repair)
        self.repairs = _repairs(algorithm, self.encoding, repair)
        self.margins = copy.copy(
            getattr(algorithm, "_margins", None) or Margins.none(self.encoding)
        )
        method = Method.of(algorithm._method) if own else None
        if method is None or method.printed:
            method = Method.of(APG()._method)
        assert isinstance(method.constants, StepConstants)
        self.constants, self.tol = method.constants, method.tol
        self.oracle = self._first_oracle(gradient)
        self.space = self.oracle.space
        self.catch, self.picks = algorithm.catch if own else (), None
        if own and algorithm._place is not None:
            optional = self.oracle.wanted == "auto" and self.oracle.kind == "values"
            self.picks = Picks(copy.copy(algorithm._place), problem, [self.encoding], optional)
        # Whether descents alone cannot be trusted.
        self.rough = len(self.space.free) < len(self.space.varying)
        self.rough |= bool(ROUGH & getattr(algorithm, "findings", {}).keys())
        self.random_repair = own and algorithm._tally.random_repair and repair is None
        self.logarithmic = np.empty(0, dtype=int)  # the variables searched on a log scale
        self.random = False  # a search here has seen the same design give different values
        run = algorithm._run if own else None
        self.earlier: list[Trial] = []  # rows of the run's record
        self.descended, self.fitted = self.begin(front, 0)[:0], False
        if run is not None:
            # The run's points know the curvature around them, which a descent would have to learn.
            self.descended, self.logarithmic = run.front(), run.search.warp.logarithmic
            self.fitted = bool((report := run.search.report()) and report.fitted)
            ids = run.trials.latest(None if self.fitted else 0)  # a surrogate learns from them all
            ids += [row.id for key in row_keys(self.descended.X) if (row := run.trials.find(key))]
            self.earlier = [run.trials[id] for id in dict.fromkeys(ids)]
            if self.rough or len(self.repairs) > len(algorithm._repairs):
                self.earlier = [row._replace(origin="inexact") for row in self.earlier]

    def begin(self, known: Population, budget: float) -> Points:
        """Start a pick or a zoom that may use `budget` evaluations. Returns `known` as points."""
        space, encoding, stand_in = self.space, self.encoding, self.problem.replace_nan_values_by
        self.left: float = budget
        surrogate = self.algorithm.surrogate if self.diagnosed else "auto"
        self.plan = plan(surrogate, space, budget, 1, paid=budget)  # as if any lead were over
        self.rng = np.random.default_rng(SEED)
        self.float_errors: Any = np.geterr()  # the user's, for the model; the method runs quietly
        self.n_tried = self.n_finite = 0
        self.trials = trials = Trials.of(space)
        trials.restore(self.earlier)
        self.n_earlier = trials.n_added
        self.given, Y, outputs = evaluated_members(known, encoding, space, [], stand_in)
        trials.correct(self.given, Y, outputs)
        Y = exchange.read_values(known, space, stand_in)
        self.known = Points.sampled(encoding.encode(known), Y, space.n_obj)
        return self.known

    @contextmanager
    def at_most(self, evaluations: float) -> Iterator[None]:
        """Keep the rest of the budget back for a while."""
        share = min(self.left, float(np.floor(evaluations)))
        kept_back, self.left = self.left - share if share < np.inf else 0.0, share
        yield
        self.left += kept_back

    @quietly
    def ready(self, one_design: bool) -> bool:
        """Find out where gradients come from, if that is unknown and pays. False if it fails."""
        if self.oracle.source == "undecided" and self._survey_pays(one_design):
            oracle, starts = self.oracle.idle_copy(), self.starts(self.known.X)
            oracle.begin_survey(starts, self.known.Y, np.random.default_rng(SEED))
            idle = IndependentSearch(self.space, starts, self.constants, self.tol)
            idle.complete = True  # so that the loop serves only the survey
            self._finish(idle, oracle)
            if oracle.busy or (self.n_tried and not self.n_finite):
                return False
            self.oracle = oracle
            if precision := oracle.precision:
                self.rough |= bool((precision.noise > JITTER * precision.spread).any())
        return True

    @property
    def descends(self) -> bool:
        """Whether there are variables for descents to move, and a way to get their gradients."""
        return bool(len(self.space.free)) and self.oracle.source != "undecided"

    @property
    def role(self) -> Role:
        """The surrogate's role. Near a known front, descents with enough budget need no help."""
        free_gradients = self.descends and not self.oracle.jacobian_cost
        role = self.plan.role
        return Role.NONE if free_gradients or role == Role.SHARED else role

    def starts(self, X: Array) -> Array:
        """The nearest valid designs: another algorithm may have left the box."""
        return self.encoding.valid(self.space.clip(X))

    @property
    def noise(self) -> Array:
        """The noise of each value, as far as it has been measured."""
        precision = self.oracle.precision
        return precision.noise if precision else np.zeros(self.space.n_values)

    @property
    def lucky(self) -> bool:
        """Whether the known values are the best of noisy draws. APG's own are means of repeats."""
        return self.random and not self.diagnosed

    def run(self, search: Search, walls: Walls, role: Role = Role.NONE) -> bool:
        """Run a search in the space of the `walls`. Returns False if the budget cuts it short."""
        self.oracle = self.oracle.idle_copy()
        return self._finish(cast(Search, Walled(search, walls, self.descends)), self.oracle, role)

    def feasible(self) -> Points:
        """Every feasible design of this pick or zoom, known or new, other than probes."""
        new = self.trials.designs(id for id in self.trials.latest() if id >= self.n_earlier)
        X, Y = self.trials.known(without_repeats(np.vstack([self.given, new])))
        return Points.sampled(X, Y, self.space.n_obj)[self.space.feasible(Y)]

    def members(self, points: Points) -> Population:
        outputs = copy.deepcopy(self.trials.outputs(points.X))
        return as_population(points, self.encoding, self.space, outputs)

    def _survey_pays(self, one_design: bool) -> bool:
        """Descents need far fewer evaluations to reach `one_design` than to fill a front."""
        descent = LINES * LENGTH + STEPS_TO_PICK * (1 + len(self.space.free))
        if self.role != Role.ALONE or (one_design and self.left >= descent):
            return True
        # A fit that starts from nothing has less to go by than gradients have.
        return self.left >= FINDING and len(self.space.free) > 0 and not self.fitted

    def _finish(self, search: Search, oracle: Oracle, role: Role = Role.NONE) -> bool:
        self.trials.drop_pending()
        run = Run(search, oracle, self.trials, 1, self.rng)
        while run.prepare(Allowance(max(self.left, 1), np.inf, False, plan=Plan(role))):
            if self.left < oracle.least_budget:
                return False
            self._serve(run)
        return True

    def _serve(self, run: Run) -> None:
        """Evaluate one batch. As in a run, a call that fails counts only against the budget."""
        ids, X, kind = run.ask(self.left)
        evaluator, before = self.evaluator, self.evaluator.n_eval
        parts = self.problem, self.encoding, self.margins, self.repairs, evaluator
        mended = self.trials if self.random_repair else None
        caller = Caller(*parts, self.algorithm, self.rng, mended, self.catch, self.picks, kind)
        keys = exchange.keys_to_evaluate(self.space, kind != "values", self.listed)
        evaluator.evaluate_values_of = keys
        try:
            with np.errstate(**self.float_errors):
                infills = caller.individuals(X)
                done = caller.evaluate(run, X, infills, self.left)
        finally:
            if self.picks is not None and not self.algorithm.has_next():
                self.picks.journal.release()
        self.left = max(self.left - caller.n_sent, 0)
        self.n_eval += max(evaluator.n_eval - before, done)
        if done:
            results = caller.results(infills[:done], self.space, self.listed)
            self.n_tried += done
            self.n_finite += int(np.isfinite(results.Y).all(axis=1).sum())
            run.tell(ids[:done], results)

    def _first_oracle(self, gradient: str | None) -> Oracle:
        """The oracle of APG's run, which has checked the gradients already, or else a new one."""
        own = self.diagnosed
        same_rules = own and len(self.repairs) == len(self.algorithm._repairs)
        if same_rules and gradient is None and (run := self.algorithm._run) is not None:
            oracle = run.oracle.idle_copy()
            if run.oracle.source != "undecided":
                oracle.retake = True
                return oracle
        gradient = gradient or (self.algorithm.gradient if own else "auto")
        wanted = "finite" if self.repairs else gradient  # a repair's slopes are not known
        catches = own and bool(self.algorithm.catch)
        return oracle_for(self.problem, self.encoding, wanted, retake=True, catches=catches)


def _encoding(problem: Problem, algorithm: Any, front: Population, repair: Any) -> Encoding:
    if isinstance(algorithm, APG):
        return algorithm.encoding
    sampling = getattr(getattr(algorithm, "initialization", None), "sampling", None)
    parts = [getattr(algorithm, name, None) for name in ("mating", "repair")]
    hints = [sampling, *parts, repair, getattr(front[0].X, "dtype", None)]
    return draw_starts(problem, front, 0, np.random.default_rng(SEED), operators=hints)[0]


def _repairs(algorithm: Any, encoding: Encoding, stated: Any) -> list[Repair]:
    """What a new design must pass through to keep the rules of the run."""
    added = [] if stated is None or type(stated) is NoRepair else [stated]
    if isinstance(algorithm, APG):
        return algorithm._repairs + added
    repairs, unusable = rules_of(algorithm, bool(encoding.names))
    if stated is None and algorithm is None:
        raise ValueError(
            "The result does not hold its algorithm, so the rules of the run are not known. To "
            f"allow new designs, set res.algorithm = algorithm before Front(res), or {STATE_THEM}"
        )
    if stated is None and (unread := [*unusable, *foreign_code(algorithm)]):
        raise ValueError(
            f"{unread[0]} may keep a rule that other designs would break. To allow new ones, "
            + STATE_THEM
        )
    return repairs + added
