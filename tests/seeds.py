"""The seed of every test. Another processor rounds differently, which acts as another seed.

`SEMPLE_TEST_SEED=3` shows whether a test passes by its bound or by luck.
"""

import os

SEED = 1_000 * int(os.environ.get("SEMPLE_TEST_SEED", "0"))
