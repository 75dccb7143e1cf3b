"""Design to a target: the cheapest design whose risk is small enough.

One emulator is learned over the decisions and the inputs together (Moustapha and Sudret, 2019).
Read `api`, `search`, `risk` and `brief` in this order.
"""

from ebm_torch.optimisation.api import design
from ebm_torch.optimisation.outcome import Design

__all__ = ["Design", "design"]
