"""``python -m fastkr``."""

import sys

from fastkr.cli import main

if __name__ == "__main__":
    sys.exit(main())
