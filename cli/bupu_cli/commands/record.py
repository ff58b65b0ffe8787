"""`bupu record`."""

import gzip
import sys
from argparse import Namespace
from asyncio import run as run_async
from contextlib import ExitStack
from typing import BinaryIO, cast

from bupu_cli.long_running import configure_logging, look_at
from bupu_cli.output import printable
from bupu_producers.files.replacing import replacing
from bupu_producers.record import Recorded, record
from bupu_schemas.errors import InputError
from bupu_transport import roles


def run(args: Namespace) -> None:
    configure_logging("warning")
    if args.region is None:
        raise InputError("name the region with --region")
    with ExitStack() as stack:
        file = stack.enter_context(replacing(args.out)) if args.out else sys.stdout.buffer
        if args.out and args.out.suffix == ".gz":
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=file, mode="wb", compresslevel=3)))
        recorded = run_async(_record(args, file))
        if not recorded.records:
            raise InputError(f"there are no events of region {args.region!r} in that time; check its name")
    print(printable(f"recorded {recorded.records} records and {recorded.timeouts} window timeouts"), file=sys.stderr)
    if not recorded.is_from_start:
        note = "earlier records are not in it, so a vehicle that was present then is unknown until it next arrives"
        print(f"note: {note}; --default-service lets its next handover count", file=sys.stderr)


async def _record(args: Namespace, file: BinaryIO) -> Recorded:
    async with look_at(args, roles.RECORDER) as cluster:
        return await record(cluster, args.region, file, args.since, args.until)
