# The controller never talks to Kubernetes, so it has no role and no token.
apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-controller, namespace: bupu}
automountServiceAccountToken: false
---
# The second instance is a spare.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-controller, namespace: bupu}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bupu-controller}
    spec:
      serviceAccountName: bupu-controller
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: controller
          image: bupu:0.2.0
          args: [controller, --http, "0.0.0.0:8642", --acknowledgements]
          envFrom:
            - configMapRef: {name: bupu}
            - secretRef: {name: bupu, optional: true}
          ports: [{name: http, containerPort: 8642}]
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 60
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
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
