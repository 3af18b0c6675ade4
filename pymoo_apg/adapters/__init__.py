"""pymoo problems with exact Jacobians, from functions written in JAX or PyTorch.

Each library is imported only when its class is first used.
"""

from pymoo_apg.adapters.with_jax import JaxProblem
from pymoo_apg.adapters.with_torch import TorchProblem

__all__ = ["JaxProblem", "TorchProblem"]
