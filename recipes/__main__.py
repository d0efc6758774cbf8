"""``python -m torch_minmax.recipes``, which is the form that ``torchrun`` launches."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
