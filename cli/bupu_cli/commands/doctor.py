"""`bupu doctor`."""

import asyncio
import sys
from argparse import Namespace

from bupu_cli.doctor.examination import examine
from bupu_cli.doctor.regions import Asked
from bupu_cli.long_running import configure_logging
from bupu_cli.output import print_json, print_table, printable
from bupu_schemas.errors import BupuError, InputError
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster


def run(args: Namespace) -> None:
    configure_logging("error")
    cluster = Cluster(KafkaSettings.from_environment(args.bootstrap, args.namespace), roles.ROLES[args.role])
    report = asyncio.run(examine(cluster, _asked(args)))
    if args.json:
        print_json(report)
    else:
        print_table([(line.level, line.check, line.text) for line in report.findings], text_columns=range(3))
    sys.stdout.flush()
    if errors := [line.text for line in report.findings if line.level == "error"]:
        count = f"{len(errors)} errors; the first: " if len(errors) > 1 else ""
        raise BupuError(printable(count + errors[0]))


def _asked(args: Namespace) -> Asked:
    if args.scenario is None:
        return Asked(args.region, args.datacenter or (), None)
    if args.role != roles.CONTROLLER.name:
        raise InputError("--scenario is checked against the stored state, which needs --role controller")
    from bupu_cli.inputs import setup_from

    region = setup_from(args).region
    return Asked(region.name, args.datacenter or (), region)
