"""An OpenMDAO model as flat vectors of variables and responses. All calls of OpenMDAO are here."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymoo_apg.descent.space import Array

__all__ = ["Model", "Quantity", "is_numerical"]

# As in the extra. Earlier releases store bounds with the scaling applied, and would be misread.
OLDEST = (3, 44)
# OpenMDAO and SciPy report a matrix that they cannot solve as a plain RuntimeError or ValueError.
UNSOLVABLE = re.compile(
    "Singular entry found|is not full rank|NaN entries found"
    "|Factor is exactly singular|must not contain infs or NaNs"
)


@dataclass(frozen=True)
class Quantity:
    """A design variable, an objective or a constraint, as the user has declared it."""

    name: str  # its alias, if it has one
    declared: dict[str, Any]  # OpenMDAO's record of the declaration
    shape: tuple[int, ...]  # of the whole variable
    places: Array  # the flat indices of the declared entries
    units: str | None
    factor: float  # a value in those units is (the model's value + offset) * factor
    offset: float

    def setting(self, key: str, missing: float) -> Array:
        """A bound or a scaler, for each entry."""
        given = self.declared.get(key)
        return np.broadcast_to(missing if given is None else given, len(self.places)).astype(float)

    def labels(self) -> list[str]:
        if np.prod(self.shape) == 1:
            return [self.name]
        indices = np.transpose(np.unravel_index(self.places, self.shape))
        return [self.name + "".join(f"[{i}]" for i in index) for index in indices]


class Model:
    """Sets, solves and differentiates an `om.Problem`, in the units of its declarations."""

    def __init__(self, prob: Any) -> None:
        _finish_setup(prob)
        self.prob, self._vectors = prob, prob.model.get_nonlinear_vectors()
        self.differentiable = bool(prob.model._use_derivatives)
        outputs = prob.model.get_io_metadata("output", ["units", "shape"], return_rel_names=False)

        def read(declared: dict[str, Any], call: str) -> list[Quantity]:
            return [_quantity(name, one, outputs, call) for name, one in declared.items()]

        self.variables = read(prob.model.get_design_vars(), "add_design_var")
        responses = prob.model.get_responses(use_prom_ivc=True)
        self.objectives, self.constraints = (
            read({name: one for name, one in responses.items() if one["type"] == kind}, call)
            for kind, call in (("obj", "add_objective"), ("con", "add_constraint"))
        )
        for found, what, call in (
            (self.variables, "design variable", "add_design_var"),
            (self.objectives, "objective", "add_objective"),
        ):
            if not found:
                raise ValueError(
                    f"The model has no {what}. Call prob.model.{call}(name) before prob.setup()."
                )
        # In this order they are what a driver asks for, so its colouring of the Jacobian applies.
        self.responses = self.objectives + self.constraints

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        """OpenMDAO's problems cannot be copied, and pymoo copies for its history and wrappers."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Nor can they be pickled. A result or a checkpoint is stored with None in its place."""
        return type(None), ()

    def values(self, quantities: list[Quantity]) -> Array:
        return np.concatenate(
            [(self._whole(one)[one.places] + one.offset) * one.factor for one in quantities]
        )

    def solve(self, x: Array) -> None:
        ends = np.cumsum([len(one.places) for one in self.variables])
        for one, part in zip(self.variables, np.split(x, ends[:-1]), strict=True):
            whole = self._whole(one)
            whole[one.places] = part / one.factor - one.offset
            self.prob.set_val(one.declared["source"], whole.reshape(one.shape))
        # `run_model` would set the driver up again each time, which discards its colouring.
        self.prob.model.run_solve_nonlinear()

    def has_diverged(self) -> bool:
        """By default a solver that meets NaN just stops, and may leave outputs that look sound."""
        _, _, residuals = self._vectors
        return not np.isfinite(residuals.asarray()).all()

    def jacobian(self) -> Array:
        """That of the responses, at the design that was last solved."""
        of, wrt = ([one.name for one in side] for side in (self.responses, self.variables))
        J = self.prob.compute_totals(of, wrt, return_format="array", driver_scaling=False)
        # OpenMDAO converts units only in a driver's own Jacobian, which has no linear constraints.
        if any(one.declared["linear"] for one in self.constraints):
            return J * _factors(self.responses)[:, None] / _factors(self.variables)
        return J

    @contextmanager
    def undone_on_error(self, or_on_nan: bool = False) -> Iterator[None]:
        """Solvers start from the model's state, so a failure must not leave its own there."""
        vectors = self._vectors
        if not _has_reached(self.prob, "POST_FINAL_SETUP") or (
            self.prob.model.get_nonlinear_vectors()[0] is not vectors[0]
        ):
            raise RuntimeError(
                "prob.setup() was called again, which may have changed the model. Make a new "
                "OpenMDAOProblem(prob)."
            )
        before = [vector.asarray(copy=True) for vector in vectors]
        try:
            yield
        except BaseException:
            self._restore(before)
            raise
        if or_on_nan and any(
            (np.isfinite(old) & ~np.isfinite(vector.asarray())).any()
            for vector, old in zip(vectors, before, strict=True)
        ):
            self._restore(before)

    def _restore(self, state: list[Array]) -> None:
        model = self.prob.model
        for vector, values in zip(self._vectors, state, strict=True):
            vector.set_val(values)
        if self.differentiable:  # an iterative linear solver starts from these
            for vector in model.get_linear_vectors():
                vector.set_val(0.0)
        for system in model.system_iter(include_self=True):
            # With `restart_from_successful`, it would next put an old design over the new one.
            if getattr(system.nonlinear_solver, "_prev_fail", False):
                system.nonlinear_solver._prev_fail = False
        model._clear_iprint()  # or the solvers' output is indented further with each failure

    def _whole(self, quantity: Quantity) -> Array:
        return np.array(self.prob.get_val(quantity.declared["source"]), dtype=float).ravel()


def is_numerical(error: Exception) -> bool:
    """Whether the error says that this design cannot be solved, rather than that code is wrong."""
    from openmdao.api import AnalysisError

    return isinstance(error, AnalysisError | np.linalg.LinAlgError) or (
        isinstance(error, RuntimeError | ValueError) and bool(UNSOLVABLE.search(str(error)))
    )


def _finish_setup(prob: Any) -> None:
    remedy = f"pip install 'openmdao>={OLDEST[0]}.{OLDEST[1]}'"
    try:
        import openmdao
    except ImportError as error:
        raise ImportError(f"OpenMDAOProblem needs openmdao: {remedy}") from error
    if tuple(map(int, re.findall(r"\d+", openmdao.__version__))) < OLDEST:
        raise ImportError(f"OpenMDAOProblem cannot read openmdao {openmdao.__version__}: {remedy}")
    from openmdao.api import Problem

    if not isinstance(prob, Problem):
        raise TypeError(
            f"prob must be an om.Problem, but it is {prob!r}. Put a group into one with "
            "om.Problem(group), and call its setup()."
        )
    if not _has_reached(prob, "POST_SETUP"):
        raise ValueError("The OpenMDAO problem is not set up. Call prob.setup() first.")
    if prob.comm.size > 1:
        raise ValueError(
            f"The OpenMDAO problem runs on {prob.comm.size} MPI processes, and OpenMDAOProblem "
            "supports only one. Start the script without mpirun."
        )
    try:
        prob.final_setup()
    except RuntimeError as error:
        if "multiple objectives" not in str(error):
            raise
        raise ValueError(
            f"The problem's {type(prob.driver).__name__} refuses several objectives. pymoo takes "
            "the driver's place, so remove the line that sets prob.driver."
        ) from error


def _has_reached(prob: Any, status: str) -> bool:
    from openmdao.core.constants import _SetupStatus

    return bool(prob._metadata["setup_status"] >= _SetupStatus[status])


def _quantity(name: str, declared: dict[str, Any], outputs: dict[str, Any], call: str) -> Quantity:
    from openmdao.api import unit_conversion

    if declared["discrete"]:
        raise ValueError(
            f"{name!r} is discrete, and OpenMDAOProblem takes only continuous quantities. Remove "
            f"it from {call}; to vary a discrete input, make a run for each of its values."
        )
    source = outputs[declared["source"]]
    shape, units = tuple(source["shape"]), declared["units"] or source["units"]
    places = np.arange(np.prod(shape, dtype=int))
    if (indices := declared["indices"]) is not None:
        places = np.ravel(indices.indexed_val(places.reshape(shape)))
        # OpenMDAO sizes such an index as whole rows, but differentiates single entries.
        if not np.array_equal(places, np.ravel(indices.shaped_array())):
            raise ValueError(
                f"The indices of {name!r} do not cover each axis of its shape {shape}, so its "
                f"derivatives would be wrong. In {call}, pass flat_indices=True, or an index for "
                "each axis, as in om.slicer[0, :]."
            )
    factor, offset = (1, 0) if units == source["units"] else unit_conversion(source["units"], units)
    return Quantity(name, dict(declared), shape, places, units, factor, offset)


def _factors(quantities: list[Quantity]) -> Array:
    return np.concatenate([np.full(len(one.places), one.factor) for one in quantities])
