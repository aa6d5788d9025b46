"""``python -m streamsketch``."""

import sys

from streamsketch.cli import main

if __name__ == "__main__":
    sys.exit(main())
