import pytest

from bupu_schemas import topics
from bupu_transport.checks import check_settings

WEEK = {"retention.ms": "604800000", "retention.bytes": "-1"}
FOR_EVER = {"retention.ms": "-1", "retention.bytes": "-1"}


@pytest.mark.parametrize(
    ("topic", "settings", "errors"),
    [
        (topics.STATE, {"cleanup.policy": "compact", **WEEK}, []),
        (topics.STATE, {"cleanup.policy": "delete", **WEEK}, [True]),
        (topics.PLACEMENTS, {"cleanup.policy": "compact,delete", **WEEK}, [True]),
        (topics.PLACEMENTS, {"cleanup.policy": "compact,delete", **FOR_EVER}, []),
        (topics.PLACEMENTS, {"cleanup.policy": "delete", **FOR_EVER}, [False]),
        (topics.PLACEMENTS, {"cleanup.policy": "delete", **FOR_EVER, "retention.bytes": "1000"}, [True]),
        (topics.EVENTS, {"cleanup.policy": "compact", **WEEK}, [True]),
        (topics.COMMANDS, {"cleanup.policy": "delete", "max.message.bytes": "1000", **WEEK}, [True]),
        (topics.COMMANDS, None, [False]),
    ],
)
def test_settings_that_lose_records_are_errors_and_others_at_most_warnings(topic, settings, errors):
    assert [finding.is_error for finding in check_settings(topic, topic, settings, "broker:9092")] == errors
