"""Which margins each call in the event met, so that any method's result can say."""

from __future__ import annotations

import torch
from torch import Tensor, nn

_MIXER = 0x2545F4914F6CDD1D  # any large odd number spreads a word's bits upward


class MarginLog:
    """A bit for each margin, under a 64-bit hash of the point. It is kept in host memory."""

    def __init__(self) -> None:
        self._keys: list[Tensor] = []
        self._bits: list[Tensor] = []

    def add(self, u: Tensor, met: Tensor) -> None:
        if len(u):
            octets = nn.functional.pad(met, (0, -met.shape[1] % 8)).unflatten(1, (-1, 8))
            self._keys.append(_hash(u).cpu())
            self._bits.append((octets * _powers(met.device)).sum(2, dtype=torch.uint8).cpu())

    def find(self, u: Tensor, margins: int) -> Tensor:
        """The rows (n, margins) that were added for these points; all False for any other."""
        if not self._keys:
            return u.new_zeros((len(u), margins), dtype=torch.bool)
        keys, order = torch.cat(self._keys).sort(stable=True)
        wanted = _hash(u).cpu()
        places = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        bits = torch.cat(self._bits)[order[places]] * (keys[places] == wanted)[:, None]
        met = (bits[:, :, None] & _powers(bits.device)).flatten(1)[:, :margins]
        return met.bool().to(u.device)

    def state_dict(self) -> dict[str, list[Tensor]]:
        return {"keys": list(self._keys), "bits": list(self._bits)}

    def load_state_dict(self, state: dict[str, list[Tensor]]) -> None:
        self._keys, self._bits = ([part.cpu() for part in state[name]] for name in ("keys", "bits"))


def _powers(device: torch.device) -> Tensor:
    return 1 << torch.arange(8, dtype=torch.uint8, device=device)


def _hash(u: Tensor) -> Tensor:
    words = (u.detach().double() + 0.0).contiguous().view(torch.int64)
    words = words + _MIXER * torch.arange(u.shape[1], device=u.device)
    for _ in range(3):
        words = (words ^ ((words >> 32) & 0xFFFFFFFF)) * _MIXER
    return words.sum(1)
