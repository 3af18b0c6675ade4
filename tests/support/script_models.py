"""Small models of the kinds that people give to NSGA-II. All take numbers, none gives slopes."""

import numpy as np
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.variable import Binary, Choice, Integer, Real


class Truss(ElementwiseProblem):
    """A formula: the volume and the stress of two bars."""

    def __init__(self):
        super().__init__(n_var=3, n_obj=2, n_ieq_constr=1, xl=[1e-4, 1e-4, 1], xu=[0.01, 0.01, 3])

    def _evaluate(self, x, out, *args, **kwargs):
        left, right = np.hypot(4, x[2]), np.hypot(1, x[2])
        stress = max(20 * left / (x[2] * x[0]), 80 * right / (x[2] * x[1]))
        out["F"], out["G"] = [x[0] * left + x[1] * right, stress], [stress / 1e5 - 1]


class Reactor(Problem):
    """An ODE: six temperatures in turn, for the yield of B in A → B → C against the heat used."""

    def __init__(self):
        super().__init__(n_var=6, n_obj=2, xl=300, xu=400)

    def _evaluate(self, X, out, *args, **kwargs):
        T, a, b = np.array(X, dtype=float).T, 1.0, 0.0
        for first, second in zip(4e3 * np.exp(-2500 / T), 6.2e5 * np.exp(-5000 / T), strict=True):
            for _ in range(4):
                a, b = a - first * a * a / 24, b + (first * a * a - second * b) / 24
        out["F"] = np.column_stack([-b, ((T - 300) ** 2).mean(axis=0)])


class Reservoir(Problem):
    """A simulator with limits: eight releases, for shortage, flooding and lost head."""

    INFLOW = np.array([3.0, 6, 9, 7, 3, 1, 1, 2])
    DEMAND = np.array([2.0, 2, 3, 4, 6, 7, 6, 4])

    def __init__(self):
        super().__init__(n_var=8, n_obj=3, xl=0, xu=9)

    def _evaluate(self, X, out, *args, **kwargs):
        level, short, flood, head = 8.0, 0.0, 0.0, 0.0
        for wanted, inflow, demand in zip(
            np.array(X, float).T, self.INFLOW, self.DEMAND, strict=True
        ):
            released = np.minimum(wanted, level + inflow)
            spilled = np.maximum(level + inflow - released - 18, 0)
            level = level + inflow - released - spilled
            short = short + np.maximum(demand - released, 0) ** 2
            flood, head = flood + (released + spilled) ** 2, head + 18 - level
        out["F"] = np.column_stack([short, flood, head])


class Forest(Problem):
    """Trees: two properties of an alloy, as a forest of stumps predicts them."""

    def __init__(self):
        super().__init__(n_var=7, n_obj=2, xl=0, xu=1)
        rng = np.random.default_rng(3)
        self.feature, self.split = rng.integers(0, 7, 140), rng.random(140)
        self.step = (self.split[:, None] - rng.random((7, 2))[self.feature]) / 10

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = (np.array(X, dtype=float)[:, self.feature] > self.split) @ self.step


class Portfolio(Problem):
    """Data: the risk and the return of weights that a repair makes sum to 1."""

    def __init__(self):
        super().__init__(n_var=9, n_obj=2, xl=0, xu=1)
        rng, risk = np.random.default_rng(5), np.linspace(0.01, 0.06, 9)
        self.returns = risk * (0.3 + rng.normal(size=(120, 9)) + 0.5 * rng.normal(size=(120, 1)))

    def _evaluate(self, X, out, *args, **kwargs):
        monthly = self.returns @ X.T
        out["F"] = np.column_stack([monthly.std(axis=0), -monthly.mean(axis=0)])


class Staffing(Problem):
    """A simulator: the clerks in each of seven shifts, for wages against waiting."""

    ARRIVALS = np.random.default_rng(7).poisson([8, 20, 33, 25, 30, 14, 6], (6, 7)).T

    def __init__(self):
        super().__init__(n_var=7, n_obj=2, xl=1, xu=15, vtype=int)

    def _evaluate(self, X, out, *args, **kwargs):
        queue = waiting = 0
        for clerks, hours in zip(X.T, self.ARRIVALS, strict=True):
            for arrivals in hours:
                queue = np.maximum(queue + arrivals - 3 * clerks, 0)
                waiting = waiting + queue
        out["F"] = np.column_stack([X @ [13, 10, 10, 10, 11, 12, 15], np.sqrt(waiting)])


class Pipes(Problem):
    """A simulator: a size from the catalogue for each of ten pipes, for cost against pressure."""

    DIAMETERS = np.array([0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4])
    LENGTH, FLOW = np.linspace(900, 200, 10), np.linspace(0.1, 0.01, 10)

    def __init__(self):
        super().__init__(n_var=10, n_obj=2, n_ieq_constr=1, xl=0, xu=7)

    def _evaluate(self, X, out, *args, **kwargs):
        bore = self.DIAMETERS[X]
        loss = (0.0013 * self.LENGTH * self.FLOW**1.85 / bore**4.87).sum(axis=1)
        out["F"], out["G"] = np.column_stack([bore**1.5 @ self.LENGTH, loss]), loss - 60


class Redundancy(Problem):
    """A formula: spare parts in each of six stages, for failure, cost and weight."""

    FAILS = np.array([0.2, 0.3, 0.1, 0.25, 0.15, 0.35])

    def __init__(self):
        super().__init__(n_var=6, n_obj=3, xl=1, xu=7, vtype=int)

    def _evaluate(self, X, out, *args, **kwargs):
        failure = np.log(1 - (1 - self.FAILS**X).prod(axis=1))
        out["F"] = np.column_stack([failure, X @ [9, 2, 7, 3, 1, 5], X @ [1, 8, 2, 6, 9, 3]])


class Features(ElementwiseProblem):
    """Training a model: the columns that a ridge regression keeps, for their number and error."""

    def __init__(self):
        super().__init__(n_var=24, n_obj=2, xl=0, xu=1, vtype=bool)
        rng = np.random.default_rng(11)
        self.A = rng.normal(size=(120, 24)) + 0.6 * rng.normal(size=(120, 1))
        self.y = self.A @ (rng.normal(size=24) * 0.85 ** np.arange(24)) + 0.3 * rng.normal(size=120)

    def _evaluate(self, x, out, *args, **kwargs):
        train, test = self.A[:80, x], self.A[80:, x]
        fit = np.linalg.solve(train.T @ train + np.eye(x.sum()), train.T @ self.y[:80])
        out["F"] = [x.sum(), np.sqrt(((test @ fit - self.y[80:]) ** 2).mean())]


class Projects(Problem):
    """A formula: which of thirty projects to fund, for two benefits within a budget."""

    def __init__(self):
        super().__init__(n_var=30, n_obj=2, n_ieq_constr=1, xl=0, xu=1)
        self.table = np.random.default_rng(13).integers(5, 100, (30, 3))

    def _evaluate(self, X, out, *args, **kwargs):
        totals = X @ self.table
        out["F"], out["G"] = -totals[:, :2], totals[:, 2] - 0.4 * self.table[:, 2].sum()


class Microgrid(Problem):
    """A simulator that rounds for itself: panels, turbines and batteries, and a real reserve."""

    HOURS = np.arange(0, 48, 2)
    SUN, WIND = np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0), 1.2 + np.sin(HOURS / 5.0)
    LOAD = 20 + 8 * np.sin((HOURS - 13) * np.pi / 12)

    def __init__(self):
        super().__init__(n_var=4, n_obj=2, xl=0, xu=np.array([80, 12, 30, 0.8]))

    def _evaluate(self, X, out, *args, **kwargs):
        X = np.array(X, dtype=float)
        (panels, turbines, cells), reserve = X[:, :3].round().T, X[:, 3]
        charge, fuel = 2.0 * cells, 0.0
        for sun, wind, load in zip(self.SUN, self.WIND, self.LOAD, strict=True):
            charge = charge + panels * sun + 2.5 * turbines * wind - load
            missing = np.maximum(4 * cells * reserve - charge, 0)
            charge, fuel = np.minimum(charge + missing, 4 * cells), fuel + missing
        cost = panels + 6 * turbines + cells * (1 + 2 * (1 - reserve) ** 2)
        out["F"] = np.column_stack([cost, fuel])


class Beam(ElementwiseProblem):
    """A formula in mixed variables: the cost and the sag of a ribbed box beam."""

    METALS = {"steel": (210, 7.8), "aluminium": (70, 4.1), "titanium": (115, 20.0)}  # noqa: RUF012

    def __init__(self):
        variables = {
            "height": Real(bounds=(0.1, 1)),
            "width": Real(bounds=(0.05, 0.5)),
            "web": Real(bounds=(0.002, 0.03)),
            "flange": Real(bounds=(0.002, 0.05)),
            "ribs": Integer(bounds=(0, 12)),
            "welded": Binary(),
            "metal": Choice(options=list(self.METALS)),
        }
        super().__init__(vars=variables, n_obj=2, n_ieq_constr=1)

    def _evaluate(self, x, out, *args, **kwargs):
        stiffness, price = self.METALS[x["metal"]]
        webs, flanges = 2 * x["height"] * x["web"], 2 * x["width"] * x["flange"]
        inertia = x["height"] ** 2 * (webs / 12 + flanges / 4) * (1 if x["welded"] else 0.8)
        cost = price * (webs + flanges + 0.004 * x["ribs"] * x["height"] * x["width"])
        out["F"] = [np.log(cost + 0.002 * x["welded"]), -np.log(stiffness * inertia)]
        out["G"] = [x["height"] / x["web"] / (40 + 15 * x["ribs"]) - 1]
