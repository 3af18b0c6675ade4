"""Start job.py, kill it, look at what its journal holds, and start it again."""

import subprocess
import sys
import time
from pathlib import Path

JOB = [sys.executable, Path(__file__).with_name("job.py")]
JOURNAL = Path("heat_sink.csv")  # delete it to begin anew


def n_rows():
    rows = JOURNAL.read_text().splitlines()[1:] if JOURNAL.exists() else []
    return sum(",pending," not in row for row in rows)


with subprocess.Popen(JOB) as job:
    while job.poll() is None and n_rows() < 40:
        time.sleep(0.02)
    job.kill()
print(f"Killed after {n_rows()} evaluations.", flush=True)
subprocess.run([sys.executable, "-m", "pymoo_apg", "show", JOURNAL], check=True)
subprocess.run(JOB, check=True)
print(f"Evaluations in the journal: {n_rows()}")
