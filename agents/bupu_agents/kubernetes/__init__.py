"""Run each chain as a pod. It needs the extra `kubernetes`. See docs/kubernetes.md. Read in this order:

1. `templates`: from a command and the user's template to a pod. `labels` marks it as ours.
2. `pods`: what we need to know of a pod. `api` keeps that up to date, and creates, resizes and deletes pods.
3. `agent`: bring one chain's pods into line with its commands.
"""
