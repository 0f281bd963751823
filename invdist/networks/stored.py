"""What the networks share: the base of those that a saved landscape can hold, and a quick tanh."""

from typing import Any

from torch import Tensor, nn

NETWORKS: dict[str, Any] = {}  # By their stored names, which must never change.


class StoredNetwork(nn.Module):
    """A network that `cls(**network.shape())` and `load_state_dict` rebuild. `forward` takes the user's own units."""

    def __init_subclass__(cls) -> None:
        NETWORKS.setdefault(cls.__name__, cls)

    def shape(self) -> dict[str, Any]:
        """The constructor's arguments, as plain JSON values."""
        raise NotImplementedError


def tanh(z: Tensor) -> Tensor:
    """tanh through the logistic function, whose CPU kernel is many times faster than torch.tanh's on AMD processors."""
    return 2 * (2 * z).sigmoid() - 1
