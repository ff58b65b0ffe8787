"""Set up `bupu agent --kubernetes`, whose libraries are an extra."""

import asyncio
import os
from argparse import Namespace
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from bupu_agents.work.agent import WorkOptions
from bupu_schemas.errors import InputError
from bupu_transport.settings import checked_namespace

if TYPE_CHECKING:
    from bupu_agents.kubernetes.agent import KubernetesAgent


async def on_kubernetes(args: Namespace, options: WorkOptions, stack: AsyncExitStack) -> "KubernetesAgent":
    """Returns once this replica holds the Lease, so a spare reads no command and sends no heartbeat."""
    try:
        from bupu_agents.kubernetes import agent, api, lease, login, nodes, pods, templates
    except ModuleNotFoundError as error:
        raise InputError(f"--kubernetes needs {error.name}: install bupu with its extra `kubernetes`") from None
    namespace = checked_namespace(args.namespace)
    from_templates = templates.Templates(args.pod_templates, args.node_label, args.unit_millicores, namespace)
    http, own_namespace = login.log_in(args.kubeconfig)
    client = api.Api(await stack.enter_async_context(http), args.pod_namespace or own_namespace)
    if alive := os.environ.get("BUPU_LIVENESS_FILE"):
        try:
            Path(alive).touch()
        except OSError as error:
            raise InputError(f"cannot write BUPU_LIVENESS_FILE {alive}: {error.strerror}") from None
        stack.callback(asyncio.create_task(_keep_touching(Path(alive))).cancel)
    shared = lease.Lease(client, namespace, args.region, args.datacenter)
    stack.push_async_callback(shared.release)
    views = pods.Pods(client, namespace, options.scope), nodes.Nodes(client, args.node_label, args.datacenter or None)
    made = agent.KubernetesAgent(options, client, shared, *views, from_templates)
    await made.begin()
    return made


async def _keep_touching(file: Path) -> None:
    """The liveness probe removes the file, and fails if it has not come back."""
    while True:
        await asyncio.sleep(1)
        file.touch()
