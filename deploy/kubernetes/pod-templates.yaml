# The agent reads this file; do not apply it. A template is named for its service, and `default` serves the others.
# A single container is copied for each VM of the chain.
apiVersion: v1
kind: Pod
metadata:
  name: default
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: 2  # a pod holds its CPU until it has stopped
  containers:
    - name: vm
      image: example.com/your-service:1.0
      resources:
        requests: {memory: 32Mi}
