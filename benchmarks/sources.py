"""A SUMO city over two cores and over two regions, with faults, against a ledger of where its vehicles are."""

import argparse
import json

from benchmarks.live import deployed
from tests.support.sources.several import run_several_sources


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--rounds", type=int, default=2, help="how often each kind of fault comes")
    args = parser.parse_args()
    with deployed() as broker:
        print(json.dumps(run_several_sources(broker.bootstrap, None, broker.folder, args.seconds, args.rounds)))


if __name__ == "__main__":
    main()
