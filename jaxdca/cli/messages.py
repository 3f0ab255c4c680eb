"""What the command says beside its results."""

import sys


def tell(message: str) -> None:
    print(f"jaxdca: {message}", file=sys.stderr)
