"""Ways to one answer at different costs, and the choice between them."""

from vms_fenicsx.strategies.choice import STRATEGIES, choose

__all__ = ["STRATEGIES", "choose"]
