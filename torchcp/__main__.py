"""``python -m torchcp``, which is also how ``torchrun -m torchcp`` starts."""

import sys

from torchcp.app.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
