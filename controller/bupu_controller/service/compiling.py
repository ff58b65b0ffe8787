"""Compile, or load from the cache, every kernel that a live controller uses."""

from collections.abc import Iterable

from bupu_controller.engine.scanning import scan
from bupu_controller.engine.warm_up import warm_up
from bupu_controller.service.command_records import command_batches
from bupu_schemas.scenario import Control


def compile_kernels(controls: Iterable[Control]) -> None:
    scan([b""])
    for control in {control.policy: control for control in controls}.values():
        for window in warm_up(control):
            list(command_batches(window.commands, 0))
