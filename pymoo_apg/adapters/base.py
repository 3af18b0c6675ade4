"""What the adapters share: reading a function's outputs, and finding a way to run it."""

from __future__ import annotations

import importlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

from pymoo_apg.bridge.bounds import read_bounds
from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.descent.space import Array

COUNTS = {"F": "n_obj", "G": "n_ieq_constr", "H": "n_eq_constr"}
# A model whose weights are in single precision may refuse designs in double.
DTYPES = ("float64", "float32")
LOOP = "loop"  # the mode that takes one design at a time, and so allows any Python code

Outputs = dict[str, Any]


class AdaptedProblem(Problem, ABC):
    """A function of one design, run on batches by a library that can differentiate it."""

    LIBRARY: ClassVar[str]  # the name of the module, and of its package
    MODES: ClassVar[tuple[str, ...]]  # ways to differentiate, in order of preference

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        n_var: int | None = None,
        xl: ArrayLike | None = None,
        xu: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        self._require_library()
        if not callable(function):
            raise TypeError(f"function must take one design, but it is {function!r}.")
        lower, upper = (None if one is None else np.asarray(one, dtype=float) for one in (xl, xu))
        if n_var is None:
            if not (sizes := [one.size for one in (lower, upper) if one is not None and one.ndim]):
                raise ValueError("Give n_var, or bounds with an entry for each variable.")
            n_var = sizes[0]
        super().__init__(n_var=n_var, xl=lower, xu=upper, vtype=float, **options)
        bounds = read_bounds(self)
        self.xl, self.xu = (None if np.isinf(side).all() else side for side in bounds)
        self.function = function

        design = draw_starts(self, None, 1, np.random.default_rng(0))[1]
        outputs = self._choose_mode(design)
        for key, name in COUNTS.items():
            count = outputs[key].shape[1] if key in outputs else 0
            if options.get(name, count) != count:
                raise ValueError(
                    f"{name} is {options[name]}, but the function gives {count} value(s) of {key}."
                )
            setattr(self, name, count)

    @abstractmethod
    def _run(self, X: Array, derivatives: bool) -> tuple[Outputs, Outputs]:
        """The outputs of the designs `X` and, if wanted, the Jacobians of F, G and H."""

    @abstractmethod
    def _array(self, value: Any) -> Any:
        """`value` as an array of the library's, still tied to the design."""

    @abstractmethod
    def _join(self, parts: list[Any]) -> Any:
        """The library's `concatenate`."""

    def _is_faithful(self, X: Array) -> bool:
        """Whether, with this `mode` and `dtype`, the function acts as in the user's own calls."""
        return True

    def _evaluate(self, X: Array, out: Outputs, *args: Any, **kwargs: Any) -> None:
        wanted = any("d" + key in out for key in COUNTS)
        outputs, jacobians = self._run(np.asarray(X, dtype=self.dtype), wanted)
        out.update(outputs)
        out.update(("d" + key, J) for key, J in jacobians.items())

    def _outputs(self, x: Any) -> tuple[Outputs, Outputs]:
        """Two dicts for one design: F, G and H as vectors to differentiate, and all outputs."""
        given = self.function(x)
        given = dict(given) if isinstance(given, Mapping) else {"F": given}
        if given.get("F") is None:
            raise ValueError("The function must return the objectives, or a dict with them as 'F'.")
        vectors = {key: self._vector(key, given.pop(key, None)) for key in COUNTS}
        vectors = {key: vector for key, vector in vectors.items() if vector is not None}
        return vectors, vectors | {key: self._array(value) for key, value in given.items()}

    def _vector(self, key: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return None if value is None else self._array(value).reshape(-1)
        parts = [self._array(part).reshape(-1) for part in value]
        if key == "F" and any(len(part) != 1 for part in parts):  # such as `return F, G`
            raise ValueError(
                "Each entry in a list of objectives must be one number. To give constraints too, "
                "return a dict with the keys 'F', 'G' and 'H'."
            )
        return self._join(parts) if parts else None

    def _choose_mode(self, X: Array) -> Outputs:
        """Set `mode` and `dtype` to the first pair that works on `X`, and return its outputs."""
        errors = {}
        for mode in self.MODES:
            for dtype in DTYPES:
                self.mode, self.dtype = mode, dtype
                try:
                    outputs, _ = self._run(X.astype(dtype), True)
                except Exception as error:
                    errors[mode, dtype] = error
                    continue
                if not self._is_faithful(X):
                    continue
                if mode == LOOP:
                    reason = str(errors[self.MODES[0], dtype]).partition("\n")[0]
                    warnings.warn(
                        f"{self.LIBRARY} cannot batch this function, so it runs one design at a "
                        f"time, which is slow. Replace any `if` on a value by `where`. ({reason})",
                        stacklevel=3,
                    )
                return outputs
        # Nothing worked. The loop adds least to the function, so its error is the clearest.
        raise next(error for (mode, _), error in errors.items() if mode == LOOP)

    def _require_library(self) -> None:
        try:
            importlib.import_module(self.LIBRARY)
        except ImportError as error:
            raise ImportError(
                f"{type(self).__name__} needs {self.LIBRARY}: pip install {self.LIBRARY}"
            ) from error


def gathered(parts: list[Outputs], join: Callable[[list[Any]], Array]) -> Outputs:
    """One dict of arrays from several with the same keys."""
    return {key: join([part[key] for part in parts]) for key in parts[0]}
