"""`sp.Poisson`: counts of events."""

from torch import Tensor

from .._checks.arrays import Array
from .likelihood import Derivatives, Likelihood


class Poisson(Likelihood):
    """For `noise`: y counts events whose expected number is `exposure · exp(Φw)`.

    Args:
        exposure: a number, or shaped like y: such as years lived, or the expected cases.

    The posterior is Laplace's approximation, on the scale of the log rate.
    """

    _size_name = "exposure"

    def __init__(self, exposure: Array = 1.0) -> None:
        super().__init__(exposure)

    def _impossible(self, y: Tensor, sizes: Tensor) -> tuple[Tensor, str]:
        return (y > 0) & (sizes == 0), "events need some exposure"

    def _log_likelihood(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Tensor:
        log_mean = eta + sizes.log()
        return y * log_mean - log_mean.exp() - (y + 1).lgamma()

    def _derivatives(self, eta: Tensor, y: Tensor, sizes: Tensor) -> Derivatives:
        mean = (eta + sizes.log()).exp()
        return Derivatives(y - mean, mean, -mean)

    def _estimate(self, y: Tensor, sizes: Tensor) -> Tensor:
        return ((y + 0.5) / sizes).log()
