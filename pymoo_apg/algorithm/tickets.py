"""The pending designs of an open run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg.descent.space import Array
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

    def add(
        self, ids: list[int], X: Array, kind: Kind, members: Population, sent: Array
    ) -> list[Ticket]:
        tag(members, sent)
        self.all += (made := list(map(Ticket, ids, X, sent, [kind] * len(X), members)))
        return made


def tag(members: Population, sent: Array) -> None:
    for member, x in zip(members.tolist(), sent.copy(), strict=True):
        setattr(member, TAG, x)
