"""`python -m vms_fenicsx`, the same as the `vms-fenicsx` command."""

import sys

from vms_fenicsx.cli import main

if __name__ == "__main__":
    sys.exit(main())
