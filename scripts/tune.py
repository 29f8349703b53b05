"""Search for the gains of the tuned classical policies and rewrite their file. Takes about ten minutes."""

import sys

from attitude_baselines.classical.catalog import TUNED_FILE
from attitude_baselines.classical.tuning import SEARCHED, tune
from attitude_baselines.files import header, write_json
from attitude_gym import load_scenario

if __name__ == "__main__":
    found = {}
    for name in SEARCHED:
        print(name, file=sys.stderr)
        found[name] = tune(name, load_scenario("random"), report=lambda cost: print(f"  {cost:.3f}", file=sys.stderr))
    write_json(TUNED_FILE, header("gains", 1) | {"policies": found})
