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
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create, get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: bupu-agent, namespace: bupu-chains}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: bupu-agent}
subjects: [{kind: ServiceAccount, name: bupu-agent, namespace: bupu}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: bupu-agent}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: bupu-agent}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: bupu-agent}
subjects: [{kind: ServiceAccount, name: bupu-agent, namespace: bupu}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: bupu-agent, namespace: bupu}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-agent}
---
# The replica that holds the Lease acts, and the other is a spare.
apiVersion: apps/v1
kind: Deployment
metadata: {name: bupu-agent, namespace: bupu}
spec:
  replicas: 2
  strategy: {type: Recreate}  # an agent of other datacenters would not wait for this one's Lease
  selector:
    matchLabels: {app.kubernetes.io/name: bupu-agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bupu-agent}
    spec:
      serviceAccountName: bupu-agent
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: bupu-agent}
      tolerations:  # leave a dead node after 10 s, not 300
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: bupu-agent:0.4.0
          args: [agent, --kubernetes, --acknowledge, --pod-namespace, bupu-chains, --pod-templates, /templates]
          envFrom:
            - configMapRef: {name: bupu}
            - secretRef: {name: bupu, optional: true}
          env: [{name: BUPU_LIVENESS_FILE, value: /liveness/alive}]
          livenessProbe:  # the agent makes the file again each second
            exec: {command: [rm, /liveness/alive]}
            initialDelaySeconds: 20
            timeoutSeconds: 5
          volumeMounts:
            - {name: templates, mountPath: /templates, readOnly: true}
            - {name: liveness, mountPath: /liveness}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
      volumes:
        - name: templates
          configMap: {name: bupu-pod-templates}
        - name: liveness
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
