"""The gateway's mapping file, version 1: where a live source's messages have the vehicle, its place and the time."""

from typing import Annotated, Any, Literal

from msgspec import Meta, field

from bupu_schemas.scenario import Section

Paths = str | tuple[str, ...]
"""One path, or several of which the first with a value counts."""
Conditions = dict[str, tuple[str | int | bool, ...] | Literal["*"]]
"""By path: the values that meet it, or `*` for any but null and false."""
DEFAULT_HOLD = 300.0


class Mapping(Section, frozen=True, kw_only=True):
    """How to read a live source."""

    version: Annotated[Literal[1], Meta(description="Of this file's format.")]
    encoding: Annotated[
        Literal["json", "gtfs-realtime"], Meta(description="Paths into the protobuf use its fields' names.")
    ] = "json"
    list: Annotated[Paths, Meta(description="The list with an entry for each vehicle.")] = "$message"
    vehicle: Annotated[Paths, Meta(description="Its id.")]
    alias: Annotated[
        Paths,
        Meta(description="Other names, each of which counts. They find the vehicle of an entry that has no id."),
    ] = ()
    subscriber_ids: Annotated[
        bool, Meta(description="The ids are personal data, so the gateway needs a key for pseudonyms.")
    ] = False
    service: Annotated[Paths, Meta(description="Its service's name. Without it, the controller chooses.")] = ()
    services: Annotated[Paths, Meta(description="In its place: a list of names, or a text such as `teleop;map`.")] = ()
    cell: Annotated[Paths, Meta(description="Its cell. An entry with a cell needs no position.")] = ()
    cell_base: Annotated[Literal[10, 16], Meta(description="Of a cell's number that is written as text.")] = 10
    longitude: Annotated[Paths, Meta(description="Its position in degrees, with `latitude`.")] = ()
    latitude: Paths = ()
    x: Annotated[Paths, Meta(description="Its position in the scenario's metres, with `y`.")] = ()
    y: Paths = ()
    scale: Annotated[float, Meta(gt=0, le=1e9, description="Multiplies a position's two numbers.")] = 1
    unavailable: Annotated[
        tuple[float, ...], Meta(description="Numbers that stand for no cell, position, heading or speed.")
    ] = ()
    accuracy: Annotated[Paths, Meta(description="Of the position, in metres. Above 500 it is not used.")] = ()
    heading: Annotated[Paths, Meta(description="For forecasts, in degrees from north. Else from its positions.")] = ()
    heading_scale: Annotated[float, Meta(gt=0, le=1e9, description="From that number to degrees.")] = 1
    speed: Annotated[Paths, Meta(description="For forecasts. Else from its positions.")] = ()
    speed_scale: Annotated[float, Meta(gt=0, le=1e9, description="From that number to metres a second.")] = 1
    time: Annotated[Paths, Meta(description="When it was there: a number, or ISO 8601 with a zone.")] = ()
    time_scale: Annotated[float, Meta(gt=0, le=1e9, description="From that number to Unix seconds.")] = 1
    nanoseconds: Annotated[Paths, Meta(description="Are added to the time.")] = ()
    message_time: Annotated[Paths, Meta(description="When a poll's list was made. An older one is ignored.")] = ()
    next_page: Annotated[Paths, Meta(description="The address of the list's next page, in the message.")] = ()
    known: Annotated[
        Conditions, Meta(description="A message that meets one is of this format. If it lacks the list, it is empty.")
    ] = field(default_factory=dict)
    keep: Annotated[Conditions, Meta(description="Only entries that meet all of these count.")] = field(
        default_factory=dict
    )
    leave: Annotated[Conditions, Meta(description="An entry that meets one says that its vehicle has left.")] = field(
        default_factory=dict
    )
    gone: Annotated[
        Paths, Meta(description="Lists in the message with ids or aliases that have left. Each counts.")
    ] = ()
    invalid: Annotated[Conditions, Meta(description="An entry that meets one has a place that is not used.")] = field(
        default_factory=dict
    )
    failed: Annotated[Conditions, Meta(description="A poll that meets one is cut off, and releases nobody.")] = field(
        default_factory=dict
    )
    partial: Annotated[Conditions, Meta(description="A poll that meets one lists only those with news.")] = field(
        default_factory=dict
    )
    hold: Annotated[float, Meta(gt=0, description="The default of `--hold`; `inf` for never.")] = DEFAULT_HOLD
    query: Annotated[dict[str, str], Meta(description="Parameters that a poll's address gets.")] = field(
        default_factory=dict
    )
    topic: Annotated[str | None, Meta(description="The default of `--topic`.")] = None
    reply: Annotated[Any, Meta(description="The JSON with which a POST is answered.")] = field(default_factory=dict)
    reply_if: Annotated[
        Conditions, Meta(description="If given, only a POST that meets one gets `reply`, and others get status 204.")
    ] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if bool(self.longitude) != bool(self.latitude) or bool(self.x) != bool(self.y) or (self.x and self.longitude):
            raise ValueError("a position needs both `longitude` and `latitude`, or else both `x` and `y`")
        if not (self.vehicle and (self.cell or self.longitude or self.x)):
            raise ValueError("a mapping needs `vehicle`, and `cell` or a position")
