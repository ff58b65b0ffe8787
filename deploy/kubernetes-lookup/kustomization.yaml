# kubectl apply -k deploy/kubernetes-lookup: all of deploy/kubernetes, with endpoints and the lookup.
# It is apart since it needs a secret, and more rights in Kafka. See docs/serving.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../kubernetes, lookup.yaml]
patches:
  - target: {kind: Deployment, name: bupu-controller}
    patch: '[{"op": "add", "path": "/spec/template/spec/containers/0/args/-", "value": "--endpoints"}]'
# Where you have pushed the Dockerfile's target `agent`.
images:
  - {name: bupu-agent, newName: bupu-agent}
