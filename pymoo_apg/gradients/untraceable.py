"""The reasons for which a problem is not traced."""


class Untraceable(Exception):
    """Differences are to be used. The message says why, as a clause for the result's message."""


class Unexplained(Untraceable):
    """The first trace failed where a plain call had not, but with no sign that it was the cause."""
