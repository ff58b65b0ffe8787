apiVersion: v1
kind: Pod
metadata:
  name: default
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: 5  # the counter hands its state over for another 2 s
  containers:
    - name: counter
      image: "bupu-counter:{revision}"  # where you have pushed examples/serving/Dockerfile
      envFrom: [{secretRef: {name: bupu-lookup}}]
      env:
        - {name: BUPU_LOOKUP, value: "bupu-lookup.bupu:8643"}
        - {name: HOST, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
        - {name: PORT, value: "7000"}
      ports: [{containerPort: 7000}]
      readinessProbe: {tcpSocket: {port: 7000}, periodSeconds: 1, timeoutSeconds: 5}
      resources:
        requests: {memory: 32Mi}
