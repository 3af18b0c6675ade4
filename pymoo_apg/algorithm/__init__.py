"""APG as a pymoo algorithm: its settings, generations, results and checkpoints."""

from pymoo_apg.algorithm.apg import APG

__all__ = ["APG"]
