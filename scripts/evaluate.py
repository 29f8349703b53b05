"""The same as `attitude-gym evaluate`."""

import sys

from attitude_baselines.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
