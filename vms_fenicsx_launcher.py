"""Starts the `vms-fenicsx` command.

This module lives outside the package, so that it can still speak when importing the package fails.
"""

import os
import signal
import sys

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def main() -> int:
    """Run the command line, and return its exit status."""
    # There is nothing to tidy up yet, so Ctrl-C may end the process without a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        from vms_fenicsx import cli
    except ImportError as error:
        # MPI may be the missing part, so the rank comes from the launcher's environment.
        if all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES):
            print(f"error: {error}", file=sys.stderr)
        return 1
    return cli.main()
