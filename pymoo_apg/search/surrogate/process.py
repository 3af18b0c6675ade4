"""A Gaussian process for one value: Matérn 5/2, on a trend that is quadratic in each input.

The formulas are in Rasmussen and Williams (2006), sections 2.2, 3.6 and 5.4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import minimize
from scipy.special import erfcx

from pymoo_apg.descent.space import Array, dot

# The settings are logarithms: of the variances of the signal, the noise, and the trend's linear and
# square terms; then of a length for each input. Each has a normal prior: a usual value, and a
# standard deviation, its doubt.
N_VARIANCES = 4
USUAL_VARIANCES, VARIANCE_DOUBTS = (1.0, 1e-3, 0.1, 0.1), np.array([4.0, 6.0, 4.0, 4.0])
USUAL_LENGTH = 0.5  # of the box's diagonal
# Of the mean length, and of each about that mean. Few points cannot tell many lengths apart.
COMMON_DOUBT, LENGTH_DOUBT = 1.5, 1.0
VARIANCE_RANGE, LENGTH_RANGE = (1e-12, 1e5), (0.01, 100.0)  # beyond these, rounding decides
NUGGET = 1e-11  # of the prior variance: keeps the matrix definite with designs that nearly repeat

SIGN_ROUNDS, SIGN_STEP = 6, 0.6  # of expectation propagation; undamped steps would oscillate
LEAST_NEWS = 1e-4  # the share of its variance that a sign removes; with less, rounding takes over
FARTHEST = 10.0  # standard deviations: a sign is by then as sure, or as surprising, as can be


class Data(NamedTuple):
    """Inputs of about unit range around 0, and a value of about unit size for each."""

    U: Array
    z: Array
    doubt: Array  # a further variance of each value, beside the noise


class Prediction(NamedTuple):
    """`bound` is the mean plus so many standard deviations. `slopes` are those of `bound`."""

    bound: Array
    deviation: Array
    slopes: Array | None


def usual_settings(n_inputs: int) -> Array:
    return np.log([*USUAL_VARIANCES, *[USUAL_LENGTH * np.sqrt(n_inputs)] * n_inputs])


class Process:
    """The posterior for `data`. Raises `LinAlgError` if the `settings` allow none."""

    def __init__(self, data: Data, settings: Array) -> None:
        self.settings, U = settings, data.U
        self.signal, self.noise, linear, square = np.exp(settings[:N_VARIANCES])
        self.lengths = np.exp(settings[N_VARIANCES:])
        self.term_variances = np.repeat([1.0, linear, square], [1, U.shape[1], U.shape[1]])
        self.terms, self.scaled = _trend_terms(U), U / self.lengths
        self.matern, self.falls = self._matern(self.scaled)
        self.prior = self.matern + (self.terms * self.term_variances) @ self.terms.T
        self._condition(data)

    def predict(self, U: Array, deviations: float, slopes: bool = False) -> Prediction:
        scaled, terms = U / self.lengths, _trend_terms(U)
        (k, falls), weighted = self._matern(scaled), terms * self.term_variances
        k += weighted @ self.terms.T
        explained, prior = k @ self.whitener.T, self.signal + dot(weighted, terms)
        deviation = np.sqrt(np.maximum(prior - dot(explained, explained), NUGGET * prior))
        bound = k @ self.alpha + deviations * deviation
        if not slopes:
            return Prediction(bound, deviation, None)
        factor = (deviations / deviation)[:, None]
        by_k = self.alpha - factor * (explained @ self.whitener)  # the bound's slope in each k
        falls *= by_k
        towards = falls @ self.scaled - falls.sum(axis=1, keepdims=True) * scaled
        by_terms = by_k @ self.terms * self.term_variances + factor * weighted
        linear, square = np.hsplit(by_terms[:, 1:], 2)
        return Prediction(
            bound, deviation, 5 / 3 * towards / self.lengths + linear + 2 * square * U
        )

    def misfit(self) -> tuple[float, Array]:
        """Minus the logarithm of the settings' posterior density, and its gradient."""
        W = self.whitener.T @ self.whitener
        W -= np.outer(self.alpha, self.alpha)
        by_terms = self.term_variances * dot(self.terms.T @ W, self.terms.T)
        trend = by_terms[1:].reshape(2, -1).sum(axis=1)
        by_variances = [np.vdot(W, self.matern), self.noise * W.trace(), *trend]
        W *= self.falls
        S = self.scaled
        by_lengths = 10 / 3 * (W.sum(axis=1) @ S**2 - dot(S.T @ W, S.T))

        off = self.settings - usual_settings(len(self.lengths))
        common = off[N_VARIANCES:].mean()
        pull = np.append(
            off[:N_VARIANCES] / VARIANCE_DOUBTS**2,
            (off[N_VARIANCES:] - common) / LENGTH_DOUBT**2
            + common / COMMON_DOUBT**2 / len(self.lengths),
        )
        value = self.log_volume + (self.data.z @ self.alpha + pull @ off) / 2
        return value, np.append(by_variances, by_lengths) / 2 + pull

    def tuned(self, n_trials: int) -> Process:
        """The process with the best of about so many settings that L-BFGS tries from these."""
        best, least = self, np.inf

        def misfit(settings: Array) -> tuple[float, Array]:
            nonlocal best, least
            same = np.array_equal(settings, self.settings)
            process = self if same else Process(self.data, settings.copy())
            value, gradient = process.misfit()
            if value < least:
                best, least = process, value
            return value, gradient

        bounds = np.log([VARIANCE_RANGE] * N_VARIANCES + [LENGTH_RANGE] * len(self.lengths))
        options = {"maxfun": n_trials, "ftol": 1e-4}
        minimize(misfit, self.settings, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def learn_signs(self, signs: Array) -> None:
        """Condition on the rows of which only the sign is known: those where `signs` is not 0.

        Expectation propagation replaces each sign by a value and a variance with the same effect.
        """
        rows = np.flatnonzero(signs)
        for _ in range(SIGN_ROUNDS if len(rows) else 0):
            z, doubt, columns = self.data.z.copy(), self.data.doubt.copy(), self.whitener.T[rows]
            precision = dot(columns, columns)
            others_mean = z[rows] - self.alpha[rows] / precision
            variance = np.maximum(1 / precision - doubt[rows], self.noise)
            step = signs[rows] * np.sqrt(variance)
            inside = np.clip(others_mean / step, -FARTHEST, FARTHEST)
            shift = np.sqrt(2 / np.pi) / erfcx(-inside / np.sqrt(2))  # of the cut normal's mean
            news = np.clip(shift * (shift + inside), LEAST_NEWS, 1 - LEAST_NEWS)
            new, old = SIGN_STEP * news / (1 - news) / variance, (1 - SIGN_STEP) / doubt[rows]
            doubt[rows] = 1 / (new + old)
            z[rows] = doubt[rows] * (new * step * (inside + 1 / (shift + inside)) + old * z[rows])
            self._condition(Data(self.data.U, z, doubt))

    def _condition(self, data: Data) -> None:
        K = self.prior.copy()
        K.flat[:: len(K) + 1] += self.noise + data.doubt + NUGGET * K.diagonal()
        factor, failed = dpotrf(K.T, lower=True, overwrite_a=True)
        self.data, self.log_volume = data, np.nan if failed else np.log(factor.diagonal()).sum()
        if not np.isfinite(self.log_volume):
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        self.whitener = dtrtri(factor, lower=True, overwrite_c=True)[0]  # the factor's inverse
        self.alpha = self.whitener.T @ (self.whitener @ data.z)

    def _matern(self, scaled: Array) -> tuple[Array, Array]:
        """The covariances with the data, and 6/5 of their fall with the squared distance.

        Most of a fit's time is spent here, so the arrays are reused.
        """
        r = scaled @ (-10 * self.scaled.T)
        r += 5 * dot(scaled, scaled)[:, None]
        r += 5 * dot(self.scaled, self.scaled)
        np.sqrt(np.abs(r, out=r), out=r)
        falls = np.subtract(self.settings[0], r)
        np.exp(falls, out=falls)
        linear = r * falls
        falls += linear
        r *= linear
        r *= 1 / 3
        r += falls
        return r, falls


def _trend_terms(U: Array) -> Array:
    return np.concatenate([np.ones((len(U), 1)), U, U * U], axis=1)
