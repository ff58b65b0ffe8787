"""bupu on a real cluster of two nodes, all on this machine. It needs root.

1. `isolation` gives a program namespaces of its own.
2. `cluster` starts Kubernetes there, with `node.sh` for each node.
3. `images` makes the images: quickly, or from the Dockerfiles.
4. `drive` applies the manifests, drives vehicles and updates the controller.
5. `verdict` judges what the drive has left in its folder.
"""
