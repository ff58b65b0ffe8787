"""`bupu broker`."""

import sys
from argparse import Namespace

from bupu_cli.embedded_broker import embedded_broker
from bupu_cli.long_running import run_until_signal
from bupu_schemas.errors import BrokerError


def run(args: Namespace) -> None:
    run_until_signal(_serve(args))


async def _serve(args: Namespace) -> None:
    async with embedded_broker(args.port, args.data_dir) as (address, process):
        print(address, flush=True)
        print("the embedded broker listens there, for trials only; Ctrl-C stops it", file=sys.stderr)
        raise BrokerError(f"the embedded broker ended with status {await process.wait()}")
