# The lookup never talks to Kubernetes, so it has no role and no token.
apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-lookup, namespace: bupu}
automountServiceAccountToken: false
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: bupu-lookup, namespace: bupu}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-lookup}
---
# Each replica holds all answers, and is Ready once it has read them.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-lookup, namespace: bupu}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-lookup}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bupu-lookup}
    spec:
      serviceAccountName: bupu-lookup
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: bupu-lookup}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: lookup
          image: bupu-agent:0.4.0
          args: [lookup, --http, "0.0.0.0:8643"]
          # The Secret holds BUPU_LOOKUP_SECRET, and the lookup's own login to Kafka.
          envFrom:
            - configMapRef: {name: bupu}
            - secretRef: {name: bupu-lookup}
          ports: [{name: http, containerPort: 8643}]
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 20
            timeoutSeconds: 10
          lifecycle:
            preStop: {exec: {command: [sleep, "2"]}}  # until the Service sends it nothing more
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
---
apiVersion: v1
kind: Service
metadata: {name: bupu-lookup, namespace: bupu}
spec:
  selector: {app.kubernetes.io/name: bupu-lookup}
  ports: [{name: http, port: 8643, targetPort: http}]
