"""A pod follows its chain's revision and seats."""

import pytest

from bupu_agents.kubernetes.templates import Templates
from bupu_agents.wanted import placement_of, sync_command
from bupu_schemas import Command, InputError

TEMPLATE = "kind: Pod\nmetadata: {name: map}\nspec: {containers: [{name: main, image: 'example/map:{revision}'}]}\n"


def pod(folder, **fields):
    (folder / "map.yaml").write_text(TEMPLATE)
    command = Command("deploy", "town", 1, 0, "7", "map-7", "map", "a", (40,), "seats", **fields)
    return Templates(folder, "site", 100, "bupu").pod(sync_command("deploy", placement_of(command)))


def test_the_image_and_the_variables(tmp_path):
    made = pod(tmp_path, seats=25, revision="1.2")
    (container,) = made.spec.containers
    assert container.image == "example/map:1.2" and {"BUPU_SEATS", "BUPU_REVISION"} < {
        one.name for one in container.env
    }
    assert (made.metadata.annotations["bupu/seats"], made.metadata.labels["bupu/revision"]) == ("25", "1.2")


@pytest.mark.parametrize(
    ("revision", "cause"), [(None, "has no `revision`"), ("1/../other", "cannot be an image's tag")]
)
def test_a_revision_that_names_no_image_is_refused(tmp_path, revision, cause):
    with pytest.raises(InputError, match=cause):
        pod(tmp_path, revision=revision)
