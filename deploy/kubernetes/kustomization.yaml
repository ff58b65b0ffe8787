# kubectl apply -k deploy/kubernetes. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespaces.yaml, settings.yaml, controller.yaml, agent.yaml]
configMapGenerator:
  - {name: bupu-pod-templates, namespace: bupu, files: [pod-templates.yaml]}
# Where you have pushed the Dockerfile's two targets.
images:
  - {name: bupu, newName: bupu}
  - {name: bupu-agent, newName: bupu-agent}
