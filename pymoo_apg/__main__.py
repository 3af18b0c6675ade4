"""``python -m pymoo_apg``."""

import sys

from pymoo_apg.cli import main

if __name__ == "__main__":
    sys.exit(main())
