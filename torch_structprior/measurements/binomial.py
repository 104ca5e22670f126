"""`sp.Binomial`: counts of successes."""

from torch import Tensor
from torch.nn.functional import logsigmoid

from .._checks.arrays import Array
from .likelihood import Derivatives, Likelihood


class Binomial(Likelihood):
    """For `noise`: y counts the successes in some trials, each with the log odds `Φw`.

    Args:
        trials: a number, or shaped like y.

    The posterior is Laplace's approximation, on the scale of the log odds.
    """

    _size_name = "trials"

    def __init__(self, trials: Array = 1) -> None:
        super().__init__(trials)

    def _impossible(self, y: Tensor, sizes: Tensor) -> tuple[Tensor, str]:
        return y > sizes, "there cannot be more successes than trials"

    def _log_likelihood(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Tensor:
        failures = sizes - y
        ways = (sizes + 1).lgamma() - (y + 1).lgamma() - (failures + 1).lgamma()
        return ways + y * logsigmoid(eta) + failures * logsigmoid(-eta)

    def _derivatives(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Derivatives:
        p, q = eta.sigmoid(), (-eta).sigmoid()  # 1 - p would cancel
        return Derivatives(y * q - (sizes - y) * p, sizes * p * q, sizes * p * q * (p - q))

    def _estimate(self, y: Tensor, sizes: Tensor) -> Tensor:
        return ((y + 0.5) / (sizes - y + 0.5)).log()

    def _is_full(self, y: Tensor, sizes: Tensor) -> Tensor:
        return y == sizes
