"""The pending designs of an open run, and which of them a result belongs to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.rounding import partners
from pymoo_apg.trials import Kind

TAG = "asked_as"  # the attribute in which an individual keeps the design that it went out with


@dataclass(eq=False)
class Ticket:
    """A pending design. Plain data, stored in checkpoints."""

    id: int  # of its row in the record
    x: Array  # as the run knows it
    sent: Array  # after the repair
    kind: Kind
    member: Individual
    since: float | None = None  # the time at which it went out; None while it waits for that
    inherited: bool = False  # another run has asked for it, and left its row in the journal


@dataclass
class Tickets:
    """Plain data, stored in checkpoints."""

    n_eval: int  # the evaluator's count, of the results that have been told
    listed: list[str]  # the evaluator's own `evaluate_values_of`
    workers: int = 1  # the most designs that have been out at once
    all: list[Ticket] = field(default_factory=list)
    # The design with which the journal is being checked: its X, its kind, and whether it is out.
    check: dict[str, Any] | None = None

    def __len__(self) -> int:
        return len(self.all)

    @property
    def out(self) -> list[Ticket]:
        return [ticket for ticket in self.all if ticket.since is not None]

    @property
    def waiting(self) -> list[Ticket]:
        return [ticket for ticket in self.all if ticket.since is None]

    @property
    def inherited(self) -> list[Ticket]:
        return [ticket for ticket in self.waiting if ticket.inherited]

    def put_first(self, ticket: Ticket) -> None:
        self.all.remove(ticket)
        self.all.insert(0, ticket)

    def of(self, told: Population, X: Array, space: Space) -> list[Ticket | None]:
        """For each individual `told`, whose design is a row of `X`, the ticket that it closes.

        One that came from `ask` is known by its tag, and any other by its design, even rounded.
        """
        sent = np.array([ticket.sent for ticket in self.all]).reshape(-1, space.n_var)
        asked = np.array([getattr(member, TAG, x) for member, x in zip(told, X, strict=True)])
        rows = partners(asked, sent, space, rounded=True)
        return [None if row is None else self.all[row] for row in rows]


def tag(members: Population, sent: Array) -> None:
    for member, x in zip(members.tolist(), sent.copy(), strict=True):
        setattr(member, TAG, x)
