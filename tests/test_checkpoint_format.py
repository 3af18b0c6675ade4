"""A checkpoint pickles the run's inner classes, so their names and fields are a stored format."""

import io
import pickle
from pathlib import Path

from pymoo.problems import get_problem

from pymoo_apg import APG
from pymoo_apg.driver import CHECKPOINT_FORMAT

LAYOUT = Path(__file__).with_name(f"checkpoint_format_{CHECKPOINT_FORMAT}.txt")


def layout_of_checkpoints():
    """The package's classes in the checkpoints of a few runs, each with its fields."""
    found = {}

    class Recorder(pickle.Pickler):
        def persistent_id(self, thing):
            kind = type(thing)
            if str(kind.__module__).startswith("pymoo_apg.") and kind is not APG:
                fields = getattr(thing, "_fields", None) or vars(thing)
                found.setdefault(f"{kind.__module__}.{kind.__name__}", set()).update(fields)

    runs = [
        (APG(10, gradient="finite"), get_problem("tnk")),
        (APG(10), get_problem("dtlz3", n_var=101)),
        (APG.paper(10), get_problem("zdt2")),
    ]
    for algorithm, problem in runs:
        algorithm.setup(problem, termination=("n_gen", 30), seed=1)
        while algorithm.has_next():
            algorithm.next()
            Recorder(io.BytesIO()).dump(algorithm)
    return found


def test_the_stored_layout_is_that_of_its_format_version():
    """If this fails, raise CHECKPOINT_FORMAT, migrate the older formats, and record the new one."""
    rows = (line.split() for line in LAYOUT.read_text().splitlines())
    recorded = {name: set(fields) for name, *fields in rows}
    found = layout_of_checkpoints()
    assert len(found) > 20
    assert found == {name: recorded.get(name) for name in found}
