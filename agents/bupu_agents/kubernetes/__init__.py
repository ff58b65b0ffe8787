"""Run each chain as a pod. It needs the extra `kubernetes`. See docs/kubernetes.md. Read in this order:

1. `templates`: from a command and the user's template to a pod. `labels` marks it as ours, and `trial` tries it.
2. `api`: requests to the API server, with `login` and `kubeconfig`. `lease` lets one of several replicas write.
3. `view`: a list that a watch keeps up to date. `pods` and `nodes` are the two, and `pod_state` reads one pod.
4. `agent`: bring one chain's pods into line with its commands. `crashes` remembers those that did not last.
"""
