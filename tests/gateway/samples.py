"""Small messages about the city of `conftest`."""

from google.transit.gtfs_realtime_pb2 import FeedMessage

from tests.support.sources.messages import iso

NOW = 1_800_000_000
WEST, EAST, FAR = (6.10, 49.60), (6.12, 49.60), (7.5, 49.60)
METRE = 1 / 72_200
"""In degrees of longitude."""


def fix(vehicle, point, time=None):
    return {"_type": "location", "tid": vehicle, "lon": point[0], "lat": point[1], "tst": time}


def buses(time, **places):
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": NOW + time})
    for name, point in places.items():
        position = {"position": {"longitude": point[0], "latitude": point[1]}} if point else {}
        feed.entity.add(id=f"entity-{name}", vehicle={"vehicle": {"id": name}, **position})
    return feed.SerializeToString()


def devices(**cells):
    items = [{"supi": name, "location": {"nr_cgi": {"nci": cell}}} for name, cell in cells.items()]
    return {"items": items, "pager": {"page": 0, "count": len(items)}}


def notification(cell, **more):
    return {"monitoringType": "LOCATION_REPORTING", "externalId": "car", "locationInfo": {"cellId": cell}, **more}


def entities(time, *listed, **header):
    """Each is an entity's id, its vehicle's names, its point, and the time of its fix."""
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": NOW + time, **header})
    for entity, names, point, fixed in listed:
        position = {"longitude": point[0], "latitude": point[1]}
        feed.entity.add(id=entity, vehicle={"vehicle": names, "position": position, "timestamp": NOW + fixed})
    return feed.SerializeToString()


def tracker(point, time, **more):
    position = {"longitude": point[0], "latitude": point[1], "fixTime": iso(NOW + time), "valid": True}
    return {"position": position | more, "device": {"uniqueId": "t"}}
