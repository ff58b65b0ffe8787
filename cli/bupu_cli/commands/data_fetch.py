"""`bupu data fetch`."""

from argparse import Namespace

from bupu_producers.datasets import SOURCE, fetch


def run(args: Namespace) -> None:
    for path in fetch(args.source or SOURCE):
        print(path)
