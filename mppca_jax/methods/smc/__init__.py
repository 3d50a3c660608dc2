"""Sequential Monte Carlo: subset simulation and sequential importance sampling, on one `Chains`."""

from ._chains import LEAST_CHAINS
from ._sequential import SequentialIS
from ._subset import SubsetSimulation, SubsetState

__all__ = ["LEAST_CHAINS", "SequentialIS", "SubsetSimulation", "SubsetState"]
