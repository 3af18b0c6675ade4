"""From a front to a decision: pick a design, zoom in, and show the result to others."""

from pymoo_apg.choosing.front import Front

__all__ = ["Front"]
