apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-agent, namespace: bupu}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: bupu-agent, namespace: bupu-chains}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [create, delete, list, watch]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: bupu-agent, namespace: bupu-chains}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: bupu-agent}
subjects: [{kind: ServiceAccount, name: bupu-agent, namespace: bupu}]
---
# One at a time: two agents of the same datacenters would each make every pod.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-agent, namespace: bupu}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bupu-agent}
    spec:
      serviceAccountName: bupu-agent
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: bupu-agent:0.2.0
          args: [agent, --kubernetes, --acknowledge, --pod-namespace, bupu-chains, --pod-templates, /templates]
          envFrom:
            - configMapRef: {name: bupu}
            - secretRef: {name: bupu, optional: true}
          volumeMounts: [{name: templates, mountPath: /templates, readOnly: true}]
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
      volumes:
        - name: templates
          configMap: {name: bupu-pod-templates}
