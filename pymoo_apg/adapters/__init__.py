"""pymoo problems with exact Jacobians, from JAX and PyTorch functions and from OpenMDAO models.

Each library is imported only when its class is first used.
"""

from pymoo_apg.adapters.with_jax import JaxProblem
from pymoo_apg.adapters.with_openmdao import OpenMDAOProblem
from pymoo_apg.adapters.with_torch import TorchProblem

__all__ = ["JaxProblem", "OpenMDAOProblem", "TorchProblem"]
