"""``python -m fastgnet``."""

import sys

from fastgnet.cli import main

if __name__ == "__main__":
    sys.exit(main())
