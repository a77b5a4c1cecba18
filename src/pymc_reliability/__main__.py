"""``python -m pymc_reliability`` is the command."""

from pymc_reliability.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
