"""The distribution of delays."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bupu_lab.plots.style import figure
from bupu_schemas.region import Region


def draw_delays(path: Path, region: Region, delays: Mapping[str, Mapping[float, float]]) -> None:
    """`delays` has, by service, the seconds at each delay."""
    path = path.with_suffix("") if path.suffix.lower() in (".png", ".svg") else path
    with figure(path, f"Delays: {region.name}, {region.control.policy}", 7, 4.4) as drawing:
        axes = drawing.subplots()
        for service in region.services:
            if seconds := delays.get(service.name):
                shares = np.cumsum([seconds[delay] for delay in sorted(seconds)]) / sum(seconds.values())
                (line,) = axes.step([min(seconds), *sorted(seconds)], [0, *shares], where="post", label=service.name)
                axes.axvline(service.target_delay_ms, color=line.get_color(), linestyle=":")
        axes.set(
            xlabel="delay, ms (dotted: the target)",
            ylabel="share of the vehicles' time",
            ylim=(0, 1.02),
            xlim=(0, None),
        )
        axes.grid(True)
        axes.legend(handles=axes.lines[::2])
