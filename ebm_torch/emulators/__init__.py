"""Cheap stand-ins for the model, on which chains can move without model calls."""

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.gaussian_process import GPEmulator
from ebm_torch.emulators.network import MLPEmulator

__all__ = ["Emulator", "GPEmulator", "MLPEmulator", "make_emulator"]

_BY_NAME: dict[str, type[Emulator]] = {"gp": GPEmulator, "mlp": MLPEmulator}


def make_emulator(choice: object) -> Emulator:
    """The emulator that a name stands for, or the one given."""
    if isinstance(choice, Emulator):
        if type(choice).forward is Emulator.forward:
            raise TypeError(f"the emulator {choice.name} must define forward(u), (n, d) -> (n, k)")
        return choice
    if isinstance(choice, str) and choice in _BY_NAME:
        return _BY_NAME[choice]()
    hint = "; call the class to get one" if isinstance(choice, type) else ""
    raise (ValueError if isinstance(choice, str) else TypeError)(
        f'emulator must be "auto", None, "gp", "mlp" or an Emulator, got {choice!r}{hint}'
    )
