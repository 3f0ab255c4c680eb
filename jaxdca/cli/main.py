"""The command's entry, and its exit statuses."""

import io
import sys
from collections.abc import Sequence

from .arguments import parser
from .messages import in_flags, tell


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a column name's letters.
    try:
        from .commands import run  # It is imported only now, so that --help does not wait for JAX.
        from .intervals import report_intervals
        from .predict import predict

        return {"predict": predict, "intervals": report_intervals}.get(args.command, run)(args)
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except BrokenPipeError:
        return 0
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except MemoryError as error:
        tell(f"error: {str(error) or 'out of memory; the input, once it is unpacked and read, must fit in memory'}")
    except (ValueError, ImportError) as error:
        tell(f"error: {in_flags(str(error))}")
    return 1
