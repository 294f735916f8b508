"""`python -m tpdate_dist` is the `tpdate` command."""

import sys

from tpdate_dist.cli import main

if __name__ == "__main__":
    sys.exit(main())
