"""Search again for the gains of the named classical policies, or of all three: three minutes each."""

import sys

from attitude_baselines.catalog import TUNED_FILE
from attitude_baselines.files import read_json, write_json
from attitude_baselines.learning.tuning import SEARCHED, tune
from attitude_gym import load_scenario

if __name__ == "__main__":
    if not set(names := sys.argv[1:] or SEARCHED) <= set(SEARCHED):
        sys.exit(f"usage: tune.py [{' | '.join(SEARCHED)}] ...")
    content = read_json(TUNED_FILE, "gains", 1)
    for name in names:
        print(name, file=sys.stderr)
        content["policies"][name] = tune(
            name, load_scenario("random"), report=lambda cost: print(f"  {cost:.3f}", file=sys.stderr)
        )
        write_json(TUNED_FILE, content)
