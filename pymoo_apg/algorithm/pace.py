"""How many evaluations fit into the time that is left. Only a time limit reads its times."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf
from statistics import fmean, median, pstdev

PILOT = 4  # starts that are timed before any plan: one, then the rest, to see if they run at once
RECENT = 30  # batches, by which the next one is judged
# Of the time that is left, the most for a wide batch: it ends in time if the model slows down.
BATCH_SHARE = 0.5
WORTH_A_FIT = 0.005  # seconds for an evaluation; with less, a fit takes longer than it saves
FREAK = 10.0  # times the median: a call that took longer is not expected to come again
TICK = 1e-9  # seconds, for a clock that has not moved


@dataclass
class Pace:
    """Times are those of `time.time`. Plain data, stored in checkpoints.

    The first batch is soon left out of the means: it may include the start of the model.
    """

    sent_at: float = 0.0
    told_at: float = 0.0  # it stands for the present, so that plans hold until the next batch
    # Of recent batches: the designs, the model's seconds, and APG's own before the batch.
    batches: list[tuple[int, float, float]] = field(default_factory=list)
    first: tuple[int, float] | None = None  # its designs and seconds
    later: tuple[int, float] = (0, 0.0)  # those of all others, with APG's own seconds
    widest: tuple[int, float, int] = (0, 0.0, 0)  # that width, its mean seconds, and its batches
    calls: list[float] = field(default_factory=list)  # the seconds of an open run's recent calls

    def note(self, count: int, now: float, start_time: float) -> None:
        """The batch that was sent last is back, with `count` designs that the model evaluated."""
        own = max(self.sent_at - max(self.told_at, start_time), 0.0)
        seconds, self.told_at = max(now - self.sent_at, TICK), now
        if not count:
            return
        self.batches = [*self.batches[1 - RECENT :], (count, seconds, own)]
        if self.first is None:
            self.first = count, seconds
        else:
            self.later = self.later[0] + count, self.later[1] + seconds + own
        if count >= self.widest[0]:
            _, mean, n = self.widest if count == self.widest[0] else (count, 0.0, 0)
            self.widest = count, (n * mean + seconds) / (n + 1), n + 1

    def note_calls(self, seconds: list[float], workers: int) -> None:
        """Take the times of single calls, which ran side by side."""
        self.calls = [*self.calls, *(max(one, TICK) for one in seconds)][
            -max(RECENT, 2 * workers) :
        ]
        count, taken = self.later if self.first else (0, 0.0)
        self.first, self.later = (
            self.first or (0, 0.0),
            (count + len(seconds), taken + sum(seconds)),
        )

    @property
    def longest_call(self) -> float:
        """The seconds that a call may well take; inf if none has been timed."""
        usual = median(self.calls) if self.calls else 0.0
        return max((one for one in self.calls if one <= FREAK * usual), default=inf)

    def calls_in(self, seconds: float, workers: int) -> float:
        """About how many calls the `workers` can end in time, those under way included."""
        if seconds == inf:
            return inf
        spare = seconds - (self.longest_call if self.calls else 0.0)
        return 0 if spare < 0 else workers + workers * spare // fmean(self.calls or [inf])

    @property
    def n_evaluated(self) -> int:
        """The designs that the model has been given since the run was set up."""
        return self.first[0] + self.later[0] if self.first else 0

    def evaluations_in(self, seconds: float) -> float:
        """For a plan: at the pace of the whole run so far."""
        if self.first is None or seconds == inf:
            return inf
        count, taken = self.later if self.later[0] else self.first
        return max(seconds * count // taken, width) if (width := self.width_in(seconds)) else 0

    def width_in(self, seconds: float) -> float:
        """The most designs of a batch that will end in time, whatever workers there are."""
        if self.first is None or seconds == inf:
            return inf
        counts, times, own = zip(*self.batches, strict=True)
        spare = seconds - median(own) - sum(self._shortest)
        later = slice(len(times) > 1, None)
        each = max(sum(times[later]) / sum(counts[later]), times[-1] / counts[-1])
        return min(counts) + BATCH_SHARE * spare // each if spare >= 0 else 0

    @property
    def workers(self) -> int:
        """About how many designs take no longer than one does."""
        count, taken, _ = self.widest
        return max(min(round(self._shortest[0] * count / taken), count), 1) if count else 1

    @property
    def _shortest(self) -> tuple[float, float]:
        """The seconds that even the narrowest batch takes, and by how much more it often does."""
        counts, times, _ = zip(*self.batches, strict=True)
        narrowest = [taken for count, taken, _ in self.batches if count == min(counts)]
        usual = min(median(narrowest), median(times))
        return usual, min(pstdev(narrowest), usual)

    def unhindered_in(self, seconds: float, always: bool) -> float:
        """The evaluations that the model alone would allow, for the choice of a surrogate.

        A fit slows the run down, which must not count as a reason to fit. Unless the user wants
        one `always`, there is no such limit for a model that is too quick for a fit.
        """
        count, taken, _ = self.widest
        if not count or seconds == inf or not (always or taken / count >= WORTH_A_FIT):
            return inf
        return max(seconds, 0.0) * count // taken
