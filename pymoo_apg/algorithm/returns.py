"""What comes back to an open run: evaluated individuals, matched to their tickets."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg.algorithm.tickets import TAG, Ticket, Tickets
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import read_values, same_designs
from pymoo_apg.bridge.jacobians import derivatives_of, has_derivatives
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.replay import Replay
from pymoo_apg.records.rounding import partners
from pymoo_apg.trials import Kind


class Returned(NamedTuple):
    """An evaluated individual, with the ticket that it closes, if any."""

    member: Individual
    ticket: Ticket | None
    made: Array  # the design that the model got: the ticket's own array, unless it was changed
    kind: Kind
    seconds: float  # NaN if they are not known

    @property
    def as_asked(self) -> bool:
        return self.ticket is not None and self.made is self.ticket.sent


def designs_of(told: Population, encoding: Encoding, space: Space) -> Array:
    """Raises a `ValueError` unless each individual has a design, and values of the right shape."""
    try:
        X = encoding.encode(told).reshape(len(told), space.n_var)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"tell() needs individuals whose X has the problem's {space.n_var} variables ({error})."
        ) from error
    if not np.isfinite(X).all():
        raise ValueError("tell() got a design with NaN or inf among its variables.")
    read_values(told, space, None)
    for member in filter(has_derivatives, told):
        derivatives_of(member, space)
    return X


def matched(
    told: Population, X: Array, tickets: Tickets, space: Space, loose_kind: Kind
) -> list[Returned]:
    """An individual from `ask` is known by its tag. Any other is by its design, even rounded."""
    sent = np.reshape([ticket.sent for ticket in tickets.all], (-1, space.n_var))
    asked = np.reshape([getattr(one, TAG, x) for one, x in zip(told, X, strict=True)], X.shape)
    now, found = time.time(), []
    for member, x, row in zip(told, X, partners(asked, sent, space, rounded=True), strict=True):
        if row is None:
            kind = loose_kind if has_derivatives(member) else "values"
            found.append(Returned(member, None, x, kind, np.nan))
            continue
        ticket = tickets.all[row]
        # The evaluator may have put the design that the problem reported in place of ours.
        reported = "X" in member.evaluated and hasattr(member, TAG)
        made = ticket.sent if reported or same_designs(x, ticket.sent, space.unit) else x
        seconds = np.nan if ticket.since is None else now - ticket.since
        found.append(Returned(member, ticket, made, ticket.kind, seconds))
    return found


def record(replay: Replay, results: Sequence[Returned]) -> None:
    """Write them into the journal, in place of their pending rows. Any thread may call this."""
    with replay.writing:
        for kind in dict.fromkeys(result.kind for result in results):
            own = [result for result in results if result.kind == kind]
            members, _, X, _, seconds = zip(*own, strict=True)
            replay.record(Population(members), np.array(X), kind, seconds)
            replay.told()
        if changed := [one.ticket.sent for one in results if one.ticket and not one.as_asked]:
            replay.give_up(np.array(changed))
