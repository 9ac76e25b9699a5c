"""`python -m sbi_semple`, the same as `sbi-semple`."""

import sys

from sbi_semple._cli import main

sys.exit(main())
