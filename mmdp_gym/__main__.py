"""`python -m mmdp_gym` is `mmdp-gym`."""

import sys

from mmdp_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
