"""What each source sends, with the fields that a gateway must pass over."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

from google.transit.gtfs_realtime_pb2 import FeedMessage


class Fix(NamedTuple):
    """`time` is by the vehicle's own clock. `cell` is one of several at the site `poa`."""

    number: int
    time: int
    lon: float | None = None
    lat: float | None = None
    poa: str | None = None
    cell: int | None = None


def iso(time, zone="Z"):
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds").replace("+00:00", zone)


def imsi(number):
    return f"00101{number:010}"


def supi(number):
    return f"imsi-{imsi(number)}"


def amf_item(fix, state="registered"):
    """Its time is that of the registration. Both `cell_id` are only the low bits of the cell."""
    parts, slices = {"gnb_id": fix.cell >> 14, "cell_id": fix.cell & 0x3FFF}, [{"sst": 1, "sd": "ffffff"}]
    return {
        "supi": supi(fix.number),
        "suci": f"suci-0-001-01-0000-0-0-{fix.number:010}",
        "pei": f"imeisv-{fix.number:016}",
        "cm_state": "connected",
        "mm_state": state,
        "guti": f"00101-020040-C{fix.number:08X}",
        "m_tmsi": fix.number,
        "gnb": {"ostream_id": 1, "amf_ue_ngap_id": fix.number, "ran_ue_ngap_id": fix.number, **parts},
        "location": {
            "timestamp": 1_700_000_000_000_000 + fix.number,
            "nr_tai": {"plmn": "00101", "tac_hex": "000001", "tac": 1},
            "nr_cgi": {"plmn": "00101", "nci": fix.cell, **parts},
            "last_visited_plmn_id": "000000",
        },
        "msisdn": [],
        "security": {"valid": 1, "enc": "nea2", "int": "nia2"},
        "ambr": {"downlink": 10**9, "uplink": 10**9},
        "pdu_sessions": [
            {"psi": 1, "dnn": "internet", "snssai": slices[0], "lbo_roaming_allowed": False, "resource_status": 0}
        ],
        "pdu_sessions_count": 1,
        "requested_slices": slices,
        "allowed_slices": slices,
        "requested_slices_count": 1,
        "allowed_slices_count": 1,
        "am_policy_features": 4,
        "am_policy_features_info": {"hex": f"{4:#018x}", "bits": [2], "labels": ["QoS Policy Control"]},
    }


def registering_item():
    """A device that the AMF has not identified yet."""
    return {"id": 9, "suci": "suci-0-001-01-0000-1-1-00ff", "cm_state": "connected", "location": {"nr_cgi": {"nci": 0}}}


def mme_item(fix, state="registered", idle=False):
    """Its SUPI is the bare IMSI, and an idle device has no cell."""
    radio = {"ostream_id": 1} | ({} if idle else {"enb_id": fix.cell >> 8, "cell_id": fix.cell})
    return {"supi": imsi(fix.number), "cm_state": "idle" if idle else "connected", "mm_state": state, "enb": radio}


PAGE, BUFFER_BYTES = 100, 512 * 1024


def ue_info(devices, query, item=lambda device: device, lte=False, **more):
    """The answer to one request. A page is an offset into the devices as they are now, and its links drop the query."""
    page, size = int(query.get("page", 0)), min(int(query.get("page_size", 0)) or PAGE, PAGE)
    if page == -1 and not lte:
        shown, pager = devices, {"page": 0, "page_size": 0}
    else:
        page = max(page, 0)
        shown, pager = devices[page * size : (page + 1) * size], {"page": page, "page_size": size}
        pager |= {"prev": f"/ue-info?page={page - 1}"} if page else {}
        pager |= {"next": f"/ue-info?page={page + 1}"} if len(devices) > (page + 1) * size and not more else {}
    answer = {"items": list(map(item, shown)), "pager": pager | {"count": len(shown)} | more}
    body = json.dumps(answer, separators=(",", ":")).encode()
    return body if len(body) < BUFFER_BYTES else b"{}"


def mec_address(number):
    return f"10.100.{number >> 8}.{number & 255}"


def mec_users(fixes):
    users = [
        {
            "address": mec_address(fix.number),
            "accessPointId": fix.poa,
            "zoneId": "zone01",
            "timestamp": {"seconds": fix.time, "nanoSeconds": fix.number},
        }
        for fix in fixes
    ]
    return {"userList": {"resourceURL": "/location/v2/queries/users", **({"user": users} if users else {})}}


def nef_report(vehicle, cell, time=None, key="externalId", nested=False):
    """With no cell, the vehicle has lost its connection."""
    report = {key: vehicle, **({"eventTime": iso(time)} if time else {})}
    if cell is None:
        return report | {"monitoringType": "LOSS_OF_CONNECTIVITY", "lossOfConnectReason": 7}
    place = {"userLocation": {"nrLocation": {"ncgi": {"nrCellId": cell}}}} if nested else {"cellId": cell}
    return report | {"monitoringType": "LOCATION_REPORTING", "locationInfo": place}


def nef_notification(report, flat=False):
    return {"subscription": "/subscriptions/1", **(report if flat else {"monitoringEventReports": [report]})}


def nef_cancellation(vehicle, key):
    return {
        "subscription": "/subscriptions/1",
        {"externalId": "cancelExternalIds", "msisdn": "cancelMsisdns"}[key]: [vehicle],
    }


def bus(number):
    return f"bus-{number}"


def gtfs_feed(fixes, time):
    """Every seventh has its id only in the entity, every fifth only as a label, and every ninth has no time."""
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": time})
    feed.entity.add(id="delay", trip_update={"trip": {"trip_id": "t"}, "vehicle": {"id": "in-the-depot"}})
    for place, fix in enumerate(fixes):
        vehicle = feed.entity.add(id=str(place) if fix.number % 7 else bus(fix.number)).vehicle
        vehicle.trip.trip_id, vehicle.trip.route_id = f"trip-{fix.number}", str(fix.number % 40)
        if fix.number % 7:
            setattr(vehicle.vehicle, "id" if fix.number % 5 else "label", bus(fix.number))
        if fix.number % 9:
            vehicle.timestamp = fix.time
        if fix.lon is not None:
            position = vehicle.position
            position.longitude, position.latitude, position.bearing, position.speed = fix.lon, fix.lat, 90, 10
    return feed.SerializeToString()


def owntracks_topic(number):
    return f"owntracks/driver{number // 2}/phone{number % 2}"


def owntracks_location(fix):
    """Its `tid` is two letters, which many share."""
    return {"_type": "location", "tid": "ab", "lat": fix.lat, "lon": fix.lon, "tst": fix.time, "acc": 5, "batt": 80}


def imei(number):
    return f"0{number:014}"


def traccar_position(fix, **changed):
    """Older servers write the zone with no colon."""
    time = iso(fix.time, "+00:00" if fix.number % 2 else "+0000")
    return {
        "position": {
            "id": 0,
            "attributes": {"motion": True, "distance": 12.5},
            "deviceId": fix.number + 1,
            "protocol": "osmand",
            "deviceTime": time,
            "fixTime": time,
            "valid": fix.lon is not None,
            "latitude": fix.lat or 0.0,
            "longitude": fix.lon or 0.0,
            "speed": 20.0,
            "course": 90.0,
            "outdated": False,
            "accuracy": 0.0,
            "network": None,
            **changed,
        },
        "device": {"id": fix.number + 1, "name": "van", "uniqueId": imei(fix.number), "status": "online"},
    }


def hsl_vehicle(number):
    """Two operators use the same numbers."""
    return f"{12 + number % 2:04}/{number // 2:05}"


def hsl_topic(number, temporal="ongoing", event="vp"):
    return f"/hfp/v2/journey/{temporal}/{event}/bus/{hsl_vehicle(number)}/1001/1/Tori/07:20/1000001/4/60;24/19/73/44"


def hsl_position(fix, event="VP"):
    trip = {"desi": "1", "dir": "1", "oper": 6, "veh": fix.number // 2, "oday": "2027-01-01", "start": "07:20"}
    motion = {"spd": 10.0, "hdg": 90, "lat": fix.lat, "long": fix.lon, "acc": 0.1, "dl": 0, "odo": 100, "loc": "GPS"}
    return {event: {**trip, "tst": iso(fix.time), "tsi": fix.time, **motion, "stop": None, "route": "1001"}}
