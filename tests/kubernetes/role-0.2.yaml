# The agent's rights as 0.2 shipped them, under another name.
apiVersion: v1
kind: ServiceAccount
metadata: {name: bupu-agent-0-2, namespace: bupu}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: bupu-agent-0-2, namespace: bupu-chains}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [create, delete, list, watch]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: bupu-agent-0-2, namespace: bupu-chains}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: bupu-agent-0-2}
subjects: [{kind: ServiceAccount, name: bupu-agent-0-2, namespace: bupu}]
