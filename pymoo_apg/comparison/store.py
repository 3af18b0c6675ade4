"""A folder that keeps each finished run of a study, so that only the missing ones are done."""

from __future__ import annotations

import os
import re
import secrets
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.comparison import run_file
from pymoo_apg.comparison.checks import describe
from pymoo_apg.comparison.fingerprint import Fingerprint, differences, fingerprint, release
from pymoo_apg.comparison.run_file import Label
from pymoo_apg.comparison.running import Outcome, Trial, Witness, lock_of

SUFFIX = ".run.npz"

_LONGEST_STEM = 40  # characters of a name in a file's name, which systems limit to 255 bytes

# A value that moves by less, as a share of its size and spread, has only been rounded differently.
# It allows for models that compute in single precision.
_ROUNDING = 1e-5
_NEARLY_ZERO = 1e-6  # the same for a constraint that binds everywhere, and so has no size or spread

_KEPT = "The stored runs stay in the folder."


class Store:
    """The stored runs of these `trials`. A file is never replaced, so calls may share a folder."""

    def __init__(self, folder: str | os.PathLike[str], trials: Sequence[Trial]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"store must be the path of a folder, got {folder!r}.")
        self.folder = Path(folder).expanduser().absolute() / "runs"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"store cannot be {folder} ({describe(error)}). Give a folder that can be written."
            ) from error
        self.trials = trials
        self.call = time.strftime("%Y%m%dT%H%M%S-", time.gmtime()) + secrets.token_hex(4)
        # They are taken now, since running may change the objects.
        self.fingerprints: dict[int, Fingerprint] = {}
        for trial in trials:
            for thing in trial.parts.values():
                if id(thing) not in self.fingerprints:
                    with lock_of(trial.problem):
                        self.fingerprints[id(thing)] = fingerprint(thing)
        self.unsteady: dict[tuple[str, str], set[str]] = defaultdict(set)  # by role and name
        self.model_changes: dict[tuple[str, str], str] = {}  # by problem and call

    def recall(self) -> dict[Trial, Outcome]:
        """Return the stored outcomes that still hold, and warn of those that do not."""
        stored: dict[tuple[str, str, int], list[tuple[Path, Label]]] = defaultdict(list)
        for path, label in sorted(self._labels(), key=lambda pair: pair[1].call, reverse=True):
            stored[label.problem, label.algorithm, label.seed].append((path, label))
            for role, paths in label.unsteady.items():
                self.unsteady[role, getattr(label, role)].update(paths)

        found, reasons, made_with = {}, Counter[str](), []
        for trial in self.trials:
            changes = []
            for path, label in stored[trial.problem_name, trial.algorithm_name, trial.seed]:
                if change := self._changed_setting(trial, label):
                    changes.append(change)
                elif (outcome := self._read(path, trial.problem)) is None:
                    continue
                elif change := self._changed_model(trial, label, outcome.witness):
                    changes.append(change)
                else:
                    found[trial] = outcome
                    made_with.append(label.release)
                    break
            else:
                reasons.update(changes[:1])
        for reason, count in reasons.items():
            _warn(f"{count} run{'s' * (count > 1)} must be done again: {reason} {_KEPT}")
        if releases := [
            name
            for name, now in release().items()
            if any(was.get(name) != now for was in made_with)
        ]:
            _warn(
                f"Some stored runs were made with another version of {' and '.join(releases)}. "
                "They are used. To have all runs from one version, give a new folder."
            )
        if len(found) < len(self.trials) and not os.access(self.folder, os.W_OK):
            raise ValueError(f"{self.folder} cannot be written to. Give another folder.")
        return found

    def save(self, trial: Trial, outcome: Outcome) -> None:
        """A run that raised, or got no finite value, is left out. The next call tries it again."""
        if outcome.error or (outcome.witness is None and not len(outcome.F)):
            return
        label = Label(
            problem=trial.problem_name,
            algorithm=trial.algorithm_name,
            seed=trial.seed,
            budget=trial.budget.budget,
            jacobian_cost=trial.budget.jacobian_cost,
            call=self.call,
            release=release(),
            fingerprints={role: self.fingerprints[id(one)] for role, one in trial.parts.items()},
            unsteady=outcome.unsteady,
        )
        names = [_stem(label.problem), _stem(label.algorithm), f"seed{label.seed}"]
        path = self.folder / ("-".join([*names, secrets.token_hex(4)]) + SUFFIX)
        try:
            run_file.write_run(path, label, outcome, trial.problem)
        except OSError as error:
            _warn(
                f"A run could not be saved in {self.folder} ({error.strerror}). The study goes on."
            )

    def _labels(self) -> Iterator[tuple[Path, Label]]:
        for path in self.folder.glob("[!.]*" + SUFFIX):
            try:
                yield path, run_file.read_label(path)
            except run_file.LaterFormat:
                raise
            except Exception as error:  # a damaged archive can raise almost anything
                _set_aside(path, error)

    def _read(self, path: Path, problem: Problem) -> Outcome | None:
        try:
            return run_file.read_outcome(path, problem)
        except Exception as error:
            _set_aside(path, error)
            return None

    def _changed_setting(self, trial: Trial, label: Label) -> str:
        """Say how the trial differs from the stored one, if it does."""
        for name in ("budget", "jacobian_cost"):
            if (old := getattr(label, name)) != (new := getattr(trial.budget, name)):
                return f"{name} was {old}, and is now {new}."
        for role, thing in trial.parts.items():
            name, was, now = (
                getattr(label, role),
                label.fingerprints[role],
                self.fingerprints[id(thing)],
            )
            # Another release may have other attributes, which says nothing about the settings.
            paths = differences(was, now, shared_only=label.release != release())
            if paths := [path for path in paths if path not in self.unsteady[role, name]]:
                return _change(role, name, paths[0], was, now)
        return ""

    def _changed_model(self, trial: Trial, label: Label, witness: Witness | None) -> str:
        """The model may read files, so one design of each earlier call is evaluated again."""
        key = label.problem, label.call
        if key not in self.model_changes and witness is not None:
            with lock_of(trial.problem):
                same = _gives_same_values(trial.problem, label.problem, witness)
            change = f"the problem {label.problem} now gives other values for a stored design."
            self.model_changes[key] = "" if same else change
        return self.model_changes.get(key, "")


def _gives_same_values(problem: Problem, name: str, witness: Witness) -> bool:
    """Values that differ at every call show noise, and not a change."""

    def values() -> np.ndarray:
        return np.hstack(problem.evaluate(witness.X.copy(), return_values_of=["F", "G", "H"]))[0]

    try:
        first = values()
        tolerance = _ROUNDING * (abs(witness.values) + witness.spread)
        tolerance[problem.n_obj :] += _NEARLY_ZERO
        if first.shape == tolerance.shape and (abs(first - witness.values) <= tolerance).all():
            return True
        return not np.array_equal(first, values(), equal_nan=True)
    except (Exception, SystemExit) as error:
        _warn(
            f"{name} raised {describe(error)}, so its stored runs are used without a check that "
            "it still gives the same values."
        )
        return True


def _change(role: str, name: str, path: str, was: Fingerprint, now: Fingerprint) -> str:
    old, new = was.get(path, "absent"), now.get(path, "absent")
    how = "differs" if "#" in old + new else f"was {old}, and is now {new}"
    text = f"the {role} {name} has changed. Its {path.removeprefix('class.') or 'class'} {how}."
    if role == "problem" and path.isidentifier():
        text += f" If that cannot affect the results, set its exclude_from_store = [{path!r}]."
    return text


def _set_aside(path: Path, error: Exception) -> None:
    """Renamed, so that it is reported once. A file that could not be opened may yet be sound."""
    if not isinstance(error, PermissionError):
        with suppress(OSError):
            path = path.rename(path.with_name(path.name + ".damaged"))
    _warn(
        f"{path} cannot be read ({describe(error)}). If the study needs that run, it is done again."
    )


def _stem(name: str) -> str:
    return re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:_LONGEST_STEM] or "unnamed"


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)
