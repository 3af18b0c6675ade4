"""The reasons for which a problem is not traced."""

from pymoo_apg.bridge.catching import Signal

SLOWER = (
    "the problem has so many small operations that tracing would take longer; "
    "gradient='autograd' trades that time for fewer evaluations"
)


class Untraceable(Signal):
    """Differences are to be used. The message says why, as a clause for the result's message."""

    n_completed = 0  # designs on which the model ran to its end all the same


class Unexplained(Untraceable):
    """The first trace failed where a plain call had not, but with no sign that it was the cause."""
