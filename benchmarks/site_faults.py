"""Random faults at sites that keep their own ledger, against the violations that the controller reports."""

import argparse
import json
import random

from benchmarks.live import deployed
from tests.support.site_faults import FAULTS, run_site_faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="how often each kind of fault comes")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    faults = random.Random(args.seed).sample(FAULTS * args.rounds, len(FAULTS) * args.rounds)
    with deployed() as deployment:
        print(json.dumps(run_site_faults(deployment, faults, args.seed, agent_timeout=20, longest=35, pause=12)))


if __name__ == "__main__":
    main()
