# The controller never talks to Kubernetes, so it has no role and no token.
apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-controller, namespace: bupu}
automountServiceAccountToken: false
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: bupu-controller, namespace: bupu}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-controller}
---
# The second instance is a spare. It passes questions on to the first, so the Service may reach either.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-controller, namespace: bupu}
spec:
  replicas: 2
  strategy:  # an old instance stops only when a new one is ready to take over
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bupu-controller}
    spec:
      serviceAccountName: bupu-controller
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: bupu-controller}
      tolerations:  # leave a dead node after 10 s, not 300
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: controller
          image: bupu:0.4.0
          args: [controller, --http, "0.0.0.0:8642", --acknowledgements]
          envFrom:
            - configMapRef: {name: bupu}
            - secretRef: {name: bupu, optional: true}
          # Without it the controller serves only its probes and metrics: no page, status, explain or drain.
          env:
            - name: BUPU_HTTP_SECRET
              valueFrom:
                secretKeyRef: {name: bupu-http, key: BUPU_HTTP_SECRET, optional: true}
          ports: [{name: http, containerPort: 8642}]
          # It becomes Ready once it could run a region. It stays so while Kafka is away, for the page to show that.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 1800
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          lifecycle:
            preStop: {exec: {command: [sleep, "2"]}}  # until the Service sends it nothing more
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:  # no readOnlyRootFilesystem: Numba reads only a cache that it can write to
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: bupu-controller, namespace: bupu}
spec:
  selector: {app.kubernetes.io/name: bupu-controller}
  ports: [{name: http, port: 8642, targetPort: http}]
