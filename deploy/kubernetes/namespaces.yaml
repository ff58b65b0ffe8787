apiVersion: v1
kind: Namespace
metadata:
  name: bupu
  labels: {pod-security.kubernetes.io/enforce: restricted, pod-security.kubernetes.io/warn: restricted}
---
# The chains run apart, since whoever may create pods in a namespace can read its secrets.
apiVersion: v1
kind: Namespace
metadata:
  name: bupu-chains
  labels: {pod-security.kubernetes.io/enforce: baseline}
