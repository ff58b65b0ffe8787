# The controller never talks to Kubernetes, so it has no role and no token.
apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-controller, namespace: bupu}
automountServiceAccountToken: false
---
# The second instance is a spare. It is not Ready, so that the Service sends it no query.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-controller, namespace: bupu}
spec:
  replicas: 2
  # A new instance is a spare until the old one has gone, so an update must not wait for it to be Ready.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 100%}
  progressDeadlineSeconds: 2147483647  # none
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
          image: bupu:0.3.0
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
          readinessProbe:
            httpGet: {path: /activez, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 60
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: bupu-controller, namespace: bupu}
spec:
  selector: {app.kubernetes.io/name: bupu-controller}
  ports: [{name: http, port: 8642, targetPort: http}]
