"""Find the efficient frontier of a long-only portfolio, with analytic derivatives."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg import APG

N_ASSETS = 10
HELD = 1e-3  # a smaller share does not count as a holding


class MeanVariance(Problem):
    """Minimise variance and maximise return. Shares are not negative, and spend the budget."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        super().__init__(n_var=len(mean), n_obj=2, n_eq_constr=1, xl=0.0, xu=1.0)
        self.mean, self.covariance = mean, covariance

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        marginal_risk = X @ self.covariance
        out["F"] = [(marginal_risk * X).sum(axis=1), -X @ self.mean]
        out["H"] = X.sum(axis=1) - 1
        if "dF" in out:
            out["dF"] = np.stack([2 * marginal_risk, np.tile(-self.mean, (len(X), 1))], axis=1)
            out["dH"] = np.ones((len(X), 1, self.n_var))


# Synthetic yearly figures: all assets are somewhat correlated, and the riskier tend to pay more.
volatility = np.linspace(0.08, 0.35, N_ASSETS)
mean = 0.01 + volatility * np.random.default_rng(1).uniform(0.2, 0.4, N_ASSETS)
covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(N_ASSETS))

res = minimize(MeanVariance(mean, covariance), APG(pop_size=50), seed=1)
order = res.F[:, 0].argsort()
shares, risk, gain = res.X[order], 100 * np.sqrt(res.F[order, 0]), -100 * res.F[order, 1]

print(res.message)
print("volatility (%)  return (%)  assets held  invested (%)")
for i in np.linspace(0, len(shares) - 1, 6).astype(int):
    held, invested = (shares[i] > HELD).sum(), 100 * shares[i].sum()
    print(f"{risk[i]:14.2f}  {gain[i]:10.2f}  {held:11}  {invested:12.2f}")

plt.rc("font", family="serif")  # as in all of pymoo's plots
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
left.scatter(risk, gain, color="#0072B2", s=12, label="efficient portfolios")
left.scatter(100 * volatility, 100 * mean, color="#D55E00", marker="x", label="single assets")
left.set(title="The frontier", xlabel="Volatility (%)", ylabel="Expected return (%)")
left.legend()
right.stackplot(risk, 100 * shares.T, labels=range(1, N_ASSETS + 1))
right.set(title="What it holds", xlabel="Volatility (%)", ylabel="Share of the budget (%)")
right.margins(0)
right.legend(title="Asset", loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig("portfolio.png", dpi=120)
print("Saved the frontier in portfolio.png")
