"""The same as `attitude-gym train`."""

import sys

from attitude_baselines.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
