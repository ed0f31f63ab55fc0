"""Runs as `python -m population` from benchmarks/, or as `python benchmarks/population`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    if not __package__:  # run as a directory, which then heads the path in place of its parent
        sys.path[0] = str(Path(__file__).resolve().parents[1])
    from population.command import main

    sys.exit(main())
