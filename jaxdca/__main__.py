"""`python -m jaxdca` is the `jaxdca` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
