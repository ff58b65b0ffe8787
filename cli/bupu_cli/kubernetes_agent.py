"""Set up `bupu agent --kubernetes`, whose libraries are an extra."""

from argparse import Namespace
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from bupu_agents.work.agent import WorkOptions
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Placement
from bupu_transport.settings import checked_namespace

if TYPE_CHECKING:
    from bupu_agents.kubernetes.agent import KubernetesAgent


async def on_kubernetes(args: Namespace, options: WorkOptions, stack: AsyncExitStack) -> "KubernetesAgent":
    try:
        from bupu_agents.kubernetes import agent, api, templates
    except ModuleNotFoundError as error:
        raise InputError(f"--kubernetes needs {error.name}: install bupu with its extra `kubernetes`") from None
    namespace = checked_namespace(args.namespace)

    def is_ours(chain: Placement) -> bool:
        return args.region in (None, chain.region) and chain.datacenter in (args.datacenter or [chain.datacenter])

    from_templates = templates.Templates(args.pod_templates, args.node_label, args.unit_millicores, namespace)
    client = await stack.enter_async_context(api.connect(args.kubeconfig, args.pod_namespace))
    made = agent.KubernetesAgent(options, api.Pods(client, namespace, is_ours), from_templates)
    await made.begin()
    return made
