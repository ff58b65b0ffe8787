"""Bounds on what is accepted from outside, well above real use."""

MAX_RECORD_BYTES = 1_000_000
MAX_NESTING = 32
MAX_ID_LENGTH = 256
MAX_FLEET = 5_000_000
MAX_TIME = 1e11
"""Seconds. A Unix time in seconds passes, and one in milliseconds does not."""
MAX_LOAD = 1e6
MAX_FORECASTS = 8
"""For one vehicle at a time."""
MAX_SERVICES_A_VEHICLE = 8
MAX_SEATS = 1_000_000
MAX_CAPACITY = 10**12
MAX_DATACENTERS = 2_000_000
MAX_TREE_HEIGHT = 32
MAX_RESOURCES, MAX_RESOURCE_NAME_LENGTH = 16, 128
"""The first is for a whole scenario."""
MAX_LINE_LENGTH = 64_000_000
"""Characters in a line of JSON, or of a .poa file, which lists a slot's whole fleet on one line."""
MAX_ROW_LENGTH = 4_000_000
"""Characters in a line of a table or a list, and between two tags of XML."""
MAX_COLUMNS = 1000
MAX_WHOLE_LENGTH = 200_000_000
"""Characters in a file that is held in memory whole."""
MAX_JSON_VALUES = 10_000_000
"""In one JSON text, counted by its commas and opening brackets. A GeoJSON point with three properties has eleven."""
MAX_EMPTY_OBJECTS = 100_000
MAX_GRAPH_ENTRIES = 2_500_000
"""The lines, tags or values of a topology file."""
MAX_ARCHIVE_FILES = 200_000
MAX_PACKING_RATIO, MAX_UNPACKED_AT_ANY_RATIO = 200, 16_000_000
"""Logs shrink to a tenth or a thirtieth when they are packed. The second is in bytes."""
