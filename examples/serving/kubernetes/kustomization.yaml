# bupu with the lookup, for a road with two sites, and with the counter as its service. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../deploy/kubernetes-lookup]
configMapGenerator:
  - {name: bupu, namespace: bupu, behavior: merge, literals: ["BUPU_BOOTSTRAP=kafka:9092", BUPU_SCENARIO=/scenario/road.toml]}
  - {name: bupu-pod-templates, namespace: bupu, behavior: replace, files: [pod-templates.yaml]}
  - {name: bupu-scenario, namespace: bupu, files: [road.toml]}
patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: bupu-controller, namespace: bupu}
      spec:
        template:
          spec:
            containers: [{name: controller, volumeMounts: [{name: scenario, mountPath: /scenario}]}]
            volumes: [{name: scenario, configMap: {name: bupu-scenario}}]
# Where you have pushed the two targets of bupu's Dockerfile.
images:
  - {name: bupu, newName: bupu}
  - {name: bupu-agent, newName: bupu-agent}
