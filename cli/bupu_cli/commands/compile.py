"""`bupu compile`."""

from argparse import Namespace

from bupu_controller.service.compiling import compile_kernels
from bupu_schemas.scenario import Control


def run(args: Namespace) -> None:
    compile_kernels(Control(policy=policy) for policy in args.policies or ("bupu", "bupu-plus"))
