"""`python -m sbi_semple`, the same as `sbi-semple`."""

import sys

from sbi_semple.cli.commands import main

if __name__ == "__main__":
    sys.exit(main())
