"""From a front to a decision: pick a design, zoom in, and show the result to others.

Start at `front`. A *window* is a box in the objectives, and the *extent* is the range of each
objective on the known front, in which distances between points are measured.
"""

from pymoo_apg.choosing.front import Front

__all__ = ["Front"]
