"""Formats that are not read, each with the way to one that is."""

import re

_OGR = "convert it with GDAL: ogr2ogr -f GeoJSON -t_srs EPSG:4326 out.geojson FILE"
_BINARY = {
    b"SQLite format 3\0": f"this is a GeoPackage or another SQLite database, which is not read; {_OGR}",
    b"\0\0\x27\x0a\0\0\0\0": f"this is a shapefile, which is not read; {_OGR}",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook or another Office file, which is not read; save it as CSV",
}
_GTFS_REALTIME = re.compile(rb"\n.\n[\x01-\x05][12][.\d]*[\x10\x12\x18]", re.DOTALL)
"""A protobuf message that begins with a header, which begins with the version."""
_POLL_IT = (
    "this is a snapshot of a GTFS-realtime feed, which is read live and not as a trace; give --format gtfs-realtime "
    "--poll URL to `bupu scenario build`, `bupu demo` or `bupu gateway`. For a saved file, `python -m http.server "
    "--bind 127.0.0.1` in its folder gives it a URL"
)
_ROOT = r"\A\s*(<[?!][^>]*>\s*)*<(\w+:)?"
_TEXT = {
    rf"{_ROOT}kml\b": "this is KML, which is not read; for tracks run gpsbabel -t -i kml -f FILE -o gpx -F out.gpx, "
    "and for sites ogr2ogr -f GeoJSON out.geojson FILE",
    rf"{_ROOT}gexf\b": "this is GEXF, which is not read; export the graph as GraphML, from Gephi or networkx",
    rf"{_ROOT}Workbook\b": "this is an Excel workbook, which is not read; save it as CSV",
    r"(?m)^[^$\n,;]{0,40}\$[GB][A-Z](GGA|RMC|GLL|GSV|GSA)\"?[,;\t]": "this is NMEA, which is not read; convert it with "
    "gpsbabel -i nmea -f FILE -o gpx -F out.gpx",
}


def refusal_of(head: bytes) -> str | None:
    """From a file's first bytes."""
    if binary := next((cause for mark, cause in _BINARY.items() if head.startswith(mark)), None):
        return binary
    if head[257:262] == b"ustar":
        return "this is a tar archive; unpack it and name the folder"
    if _GTFS_REALTIME.match(head):
        return _POLL_IT
    text = head[:4096].decode("ascii", "ignore").replace("\0", "")  # these signs are ASCII in any encoding
    return next((cause for pattern, cause in _TEXT.items() if re.search(pattern, text)), None)
