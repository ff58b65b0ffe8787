#!/bin/bash
# Build the Dockerfiles into archives. Usage: build.sh FOLDER BASE_FOLDER BASE_NAME FULL AGENT COUNTER...
set -euo pipefail
folder=$1 base=$2 base_name=$3 full=$4 agent=$5
shift 5
export BUILDAH_ISOLATION=chroot
mount -t tmpfs tmpfs /var/cache

container=$(buildah from scratch)
buildah add --quiet "$container" "$base/root.tar" /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
buildah commit --quiet --rm "$container" "$base_name"

# One layer, since containerd on a tmpfs cannot unpack one that deletes a folder.
build() { buildah build --squash --pull-never --volume "$base/wheels:/wheels:ro" "$@"; }
save() { buildah push --quiet "$1" "docker-archive:$folder/${2/:/-}.tar:docker.io/library/$2"; }
build --tag counter examples/serving
for tag in "$@"; do save counter "$tag"; done
build --tag agent --target agent .
save agent "$agent"
build --tag full .
save full "$full"
