"""The command line: `python -m invdist.run --help`."""

import sys
import time

_STARTED = time.perf_counter()  # Before the imports, which count towards a run's wall time.

from invdist.cli.main import main  # noqa: E402

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:], _STARTED))
