"""`bupu compile`."""

import sys
from argparse import Namespace

from msgspec.structs import replace

from bupu_controller.service.compiling import RARER_SERVICES, compile_kernels
from bupu_producers.scenario.load import load_scenario
from bupu_schemas.scenario import Control


def run(args: Namespace) -> None:
    compile_kernels([Control(policy=policy) for policy in args.policies or ("bupu", "bupu-plus")])
    if args.profile:
        scenario = load_scenario("grid", profile=args.profile).scenario
        controls = [scenario.control, replace(scenario.control, acknowledgements=True, endpoints=True)]
        compile_kernels(controls, [*scenario.services, *RARER_SERVICES])
    print("compiled and cached", file=sys.stderr)
