# The agent reads this file; do not apply it. A template is named for its service, and `default` serves the others.
# A single container is copied for each VM of the chain. The copies share their ports, so each must choose its own by
# BUPU_VM, and a probe of a fixed port would test only one of them.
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
      ports: [{containerPort: 7000}]  # the first VM's: with the pod's IP, it is the copy's endpoint
      readinessProbe:  # without one, a pod counts as ready as soon as it runs
        exec: {command: [test, -e, /tmp/ready]}
        periodSeconds: 1
      resources:
        requests: {memory: 32Mi}  # unless the service has memory_gib or memory_mib
