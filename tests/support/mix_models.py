"""A model put together from traits, which knows the truth about every design that it is given."""

import math
import zlib
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real

METALS = ["steel", -1, None]
LEVELS = 8  # of an integer, above its least
ENDLESS = 150_000  # evaluations: half as many again as pymoo's default termination allows
BOXES = {
    "unit": (0.0, 1.0),
    "tiny": (1e-9, 3e-9),
    "far": (1.7e9, 1.7e9 + 1000),
    "wide": (-1e4, 1e4),
    "decades": (1e-8, 1.0),  # and the values follow the logarithms
    "off_zero": (1e-8, 1.0),
    "open": (0.0, np.inf),
    "pinned": (-1.0, 2.0),  # and the last variable has one value
}
DECADES = -math.log(BOXES["decades"][0])
FLAWS = ["noise", "rounded", "holes", "penalty", "constant", "raising", "text", "crashing"]
TRAITS = {
    "variables": ["real"] * 5 + ["integer", "binary", "typed", "named", "named_and_boxed"],
    "n_var": [3, 1, 2, 4, 6, 14, 3, 104],
    "n_obj": [2, 2, 2, 1, 3, 3, 5],
    "box": ["unit", "unit", "unit", *BOXES],
    "shape": ["bowls", "planes", "ripples", "kinks", "agreeing", "concave"],
    "flaw": ["none"] * 7 + FLAWS,
    "constraint": ["none"] * 4 + ["limit", "limit", "equality", "both", "pass_fail", "impossible"],
    "scale": [(1.0, 0.0), (1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e5)],  # a factor, an offset
    "slopes": ["hidden", "given", "traceable", "adjoint"],
    "elementwise": [False, False, True],
}


@dataclass(frozen=True)
class Traits:
    variables: str
    n_var: int
    n_obj: int
    box: str
    shape: str
    flaw: str
    constraint: str
    scale: tuple[float, float]
    slopes: str
    elementwise: bool


class MixedUp(Problem):
    """Its values depend on U, the place of a design in its box. `log` has every U evaluated."""

    def __init__(self, traits, seed):
        self.traits, self.rng, self.log = traits, np.random.default_rng(seed), []
        n_var, kind = traits.n_var, traits.variables
        self.centres = self.rng.uniform(0.15, 0.85, (traits.n_obj, n_var))
        cycle = {"real": "r", "integer": "i", "binary": "b", "typed": "ri"}.get(kind, "rcib")
        self.kinds = np.array(list(cycle * n_var)[:n_var])
        ranges = {"r": BOXES[traits.box], "i": (2, 2 + LEVELS), "b": (0, 1), "c": (0, 2)}
        self.low, self.high = np.array([ranges[one] for one in self.kinds], dtype=float).T
        self.width = np.where(np.isfinite(self.high), self.high - self.low, 5.0)
        self.logarithmic = (self.kinds == "r") & (traits.box == "decades")
        if traits.box == "pinned" and n_var > 1 and self.kinds[-1] in "ri":
            self.high[-1] = self.low[-1]
        counts = {
            "n_obj": traits.n_obj,
            "n_ieq_constr": int(traits.constraint not in ("none", "equality")),
            "n_eq_constr": int(traits.constraint in ("equality", "both")),
        }
        super().__init__(**counts, **self._declaration(), elementwise=traits.elementwise)

    def _declaration(self):
        if not self.traits.variables.startswith("named"):
            types = [{"r": float, "i": int, "b": bool}[one] for one in self.kinds]
            vtype = types if len(set(types)) > 1 else types[0]
            return {"n_var": len(types), "xl": self.low, "xu": self.high, "vtype": vtype}
        makers = {
            "r": lambda *bounds: Real(bounds=bounds),
            "i": lambda *bounds: Integer(bounds=tuple(map(int, bounds))),
            "b": lambda *_: Binary(),
            "c": lambda *_: Choice(options=METALS),
        }
        parts = enumerate(zip(self.kinds, self.low, self.high, strict=True))
        variables = {f"f{j + 1}": makers[kind](*bounds) for j, (kind, *bounds) in parts}
        wider = {"xl": -1e10, "xu": 1e10} if self.traits.variables == "named_and_boxed" else {}
        if self.traits.box == "open" or not self.traits.elementwise:
            wider = {}  # a vectorised problem with such bounds takes a matrix
        return {"vars": variables, **wider}

    def places(self, designs):
        """U for each of the designs, which must be valid."""
        rows = [list(x.values()) if isinstance(x, dict) else list(x) for x in designs]
        for j in np.flatnonzero(self.kinds == "c"):
            for row in rows:
                row[j] = METALS.index(row[j])
        X = np.array(rows, dtype=float)
        if not ((self.low <= X) & (self.high >= X)).all() or (X[:, self.kinds != "r"] % 1).any():
            raise Invalid(designs)
        return self._places(X)

    def _places(self, X):
        """In arithmetic that autograd can follow."""
        if not self.logarithmic.any():
            return (X - self.low) / self.width
        logarithms = 1 + anp.log(anp.where(self.logarithmic, X, 1.0)) / DECADES
        return anp.where(self.logarithmic, logarithms, (X - self.low) / self.width)

    def truth(self, U):
        """F, G and H without noise, and NaN in F where the model fails."""
        F, G, H = self._formulas(U)
        flaw, (factor, offset) = self.traits.flaw, self.traits.scale
        if flaw == "rounded":
            F = F.round(1)
        elif flaw == "constant":
            F[:, -1] = 1.0
        elif flaw in ("holes", "penalty", "crashing"):
            F[U[:, 0] > 0.8] = np.nan
        if self.traits.constraint == "pass_fail":
            G = 1.0 * (G > 0)
        return factor * F + offset, G[:, : self.n_ieq_constr], H[:, : self.n_eq_constr]

    def _terms(self, U):
        """What each variable adds to each objective, and the slope of that."""
        shape, centres = self.traits.shape, self.centres
        D = U[:, None] - (centres[[0] * len(centres)] if shape == "agreeing" else centres)
        return {
            "planes": lambda: (D * (centres - 0.5), 0 * D + (centres - 0.5)),
            "ripples": lambda: (D**2 + 0.03 * np.sin(20 * D) ** 2, 2 * D + 0.6 * np.sin(40 * D)),
            "kinks": lambda: (np.abs(D), np.sign(D)),
            "concave": lambda: (1 - np.exp(-8 * D**2), 16 * D * np.exp(-8 * D**2)),
        }.get(shape, lambda: (D**2, 2 * D))()

    def _formulas(self, U):
        """In arithmetic that autograd can follow."""
        mean = U.mean(axis=1, keepdims=True)
        G = mean + 1 if self.traits.constraint == "impossible" else mean - 0.5
        return self._terms(U)[0].sum(axis=2), G, U[:, :1] - 0.5 * U[:, -1:] - 0.25

    def _evaluate(self, X, out, *args, **kwargs):
        traits, (factor, offset) = self.traits, self.traits.scale
        designs = X[None] if self.elementwise and not isinstance(X, dict) else X
        designs = [X] if isinstance(X, dict) else designs
        if len(self.log) > ENDLESS:
            raise Invalid("The run goes on and on.")
        clean = traits.flaw == "none" and traits.constraint != "pass_fail"
        if not isinstance(designs, np.ndarray | list) and clean and traits.slopes == "traceable":
            F, G, H = self._formulas(U := self._places(designs))
            F, G, H = factor * F + offset, G[:, : self.n_ieq_constr], H[:, : self.n_eq_constr]
            self.log.extend(self.places(designs._value))
        else:
            if traits.flaw == "text" and "Box" in " ".join(str(x) for x in designs):
                raise Invalid(designs)
            U = self.places(designs)
            if traits.flaw == "raising":
                for u in U[:, (self.kinds == "r") & (self.low < self.high)][:, :2].flat:
                    math.log(u if u > 1e-15 else 0)  # a logarithm's place is 0 only to rounding
            self.log.extend(U)
            F, G, H = self.truth(U)
            if traits.flaw == "crashing" and np.isnan(F).any():
                raise Crash("no mesh")
            if traits.flaw == "penalty":
                F = np.nan_to_num(F, nan=offset + 1e12 * factor)
            F = F + (traits.flaw == "noise") * self.rng.normal(0, 0.02 * factor, F.shape)
            if traits.slopes in ("given", "adjoint") and clean:
                powers = np.where(self.logarithmic, DECADES * (U - 1), 0)  # an open U is large
                widths = np.where(self.logarithmic, DECADES * np.exp(powers), self.width)
                out["dF"] = self._each(factor * self._terms(U)[1] / widths[:, None])
                if traits.slopes == "adjoint":
                    self._as_an_adjoint(U, widths, out)
        for key, values in {"F": F, "G": G, "H": H, "load": U.sum(axis=1)}.items():
            if values.size:
                out[key] = self._each(values)

    def _as_an_adjoint(self, U, widths, out):
        """All the derivatives, a few percent off. At some designs they are NaN, or zeros."""
        dH = np.zeros(U.shape)
        dH[:, 0], dH[:, -1] = dH[:, 0] + 1, dH[:, -1] - 0.5 + (self.n_var == 1)
        rows = {"dG": np.full(U.shape, 1 / self.n_var) / widths, "dH": dH / widths}
        counts = {"dG": self.n_ieq_constr, "dH": self.n_eq_constr}
        out.update((key, self._each(J[:, None])) for key, J in rows.items() if counts[key])
        lots = [zlib.crc32(u.tobytes()) % 10 for u in U]
        factors = np.array([[np.nan, 0.0, *[1.0] * 8][lot] for lot in lots])[:, None, None]
        out["dF"] = out["dF"] * self._each(factors) * (1 + 0.05 * np.cos(np.arange(self.n_var)))

    def _each(self, values):
        return values[0] if self.elementwise else values


class Crash(Exception):
    """The model's way to fail, which the script names in `catch`."""


class Invalid(BaseException):
    """The model was given what it must never get. Nothing in APG may catch this."""
