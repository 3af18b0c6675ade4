"""Ends a trace at an *export*: the model turns a traced number into text or a plain number.

A model does so to call a simulator. Autograd would write "Autograd ArrayBox with value…", or raise
an error that the model may take for a failure of the simulator, and retry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval

from pymoo_apg.bridge.patching import patched
from pymoo_apg.gradients.recording import OUTERMOST

TO_TEXT = ("__str__", "__repr__", "__format__")
TO_NUMBERS = ("__float__", "__int__", "tolist", "item")


class Exported(BaseException):
    """Ends a trace. It is no `Exception`, which a model might catch and go on."""


@dataclass
class _Watch:
    text_allowed: bool
    ended: bool = False


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def no_exports(text_allowed: bool) -> Iterator[None]:
    """Raise `Exported` at the first export. With `text_allowed`, text shows the plain numbers.

    A model that catches `Exported` gets plain numbers from then on, and the end of the block raises
    it again.
    """
    token = _watch.set(watch := _Watch(text_allowed))
    try:
        with patched(ArrayBox, {name: partial(_watching, name) for name in TO_TEXT + TO_NUMBERS}):
            yield
    except (Exception, SystemExit) as error:
        if watch.ended:  # NumPy, or the model, has made another error of it
            raise Exported().with_traceback(error.__traceback__) from None
        raise
    finally:
        _watch.reset(token)
    if watch.ended:
        raise Exported


def _watching(name: str, _original: Any) -> Callable[..., Any]:
    def export(box: ArrayBox, *args: Any) -> Any:
        watch = _watch.get() if box._trace == OUTERMOST else None
        if watch is None and name in TO_NUMBERS:  # another thread, or the model's own autograd
            raise TypeError(f"An ArrayBox has no {name}.")
        if watch and not watch.ended and not (watch.text_allowed and name in TO_TEXT):
            watch.ended = True
            raise Exported
        return getattr(getval(box), name)(*args)

    return export
