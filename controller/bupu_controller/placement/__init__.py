"""The paper's model and algorithms. Nothing here does I/O or reads a clock. Read in this order:

1. `model`: the tree, the delay formula, and what each chain costs on each datacenter.
2. `policy`: what a policy is given and what it answers.
3. `gfa`, `bottom_up`, `push_up`, `bupu`: the paper's Algorithms 1 to 4.
4. `attempt`, `augmentation`, `overload`: one run of a rule, stretched capacity, and who is served when not all fit.
5. `baselines`, `following`, `plus`: the other policies. `registry` finds a policy by its name.
6. `admission`, `seats`: priorities and shared instances, under every policy.

The names exported here are what a third-party policy is written against. They are public and stay.
"""

from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import Reshuffling
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.policy import Decision, Policy, Problem, standbys_on
from bupu_controller.placement.push_up import push_up

__all__ = ["Chains", "Decision", "Policy", "Problem", "Reshuffling", "bottom_up", "push_up", "standbys_on"]
