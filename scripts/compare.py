"""The same as `attitude-gym compare`."""

import sys

from attitude_baselines.cli import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]]))
