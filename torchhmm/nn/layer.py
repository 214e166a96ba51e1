"""The base of the layers. It lets them be built on the meta device, where tensors have a shape and no values."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

# Transformers sets this attribute on each tensor that it loads, and on each module that it has initialised.
_TRANSFORMERS_FLAG = "_is_hf_initialized"


def builds_on_meta() -> bool:
    """Whether new tensors go to the meta device, as they do while `from_pretrained` builds a model."""
    return torch.empty(0).is_meta


def lost_on_meta(what: str) -> ValueError:
    return ValueError(f"{what} came from a tensor on the meta device, which has no values; make it with device='cpu'")


class Layer(nn.Module):
    """A module whose tensors get their starting values as soon as they leave the meta device.

    A subclass ends its `__init__` with `_keep_starting_values`, or else overrides `_start`.
    """

    # Layers that an earlier release pickled lack these three, and so take them from the class.
    _starting_values: dict[str, Tensor] | None = None
    _awaits_values = False
    _is_done_with_transformers = False

    def __init__(self) -> None:
        super().__init__()
        self._awaits_values = builds_on_meta()

    def reset_parameters(self) -> None:
        """Gives the layer, and the layers of this package within it, their starting values again.

        A CRF and a PCFG draw new random ones. The other layers return to what their arguments and seeds gave them.

        Raises:
            ValueError: if a starting value was given as a tensor on the meta device.

        Example:
            >>> import torch
            >>> from torchhmm.nn import HMM, Categorical
            >>> with torch.device("meta"):
            ...     hmm = HMM(2, Categorical(2, 5))
            >>> hmm.to_empty(device="cpu").reset_parameters()
            >>> torch.equal(hmm.transitions, HMM(2).transitions)
            True
        """
        for layer in self.modules():
            if isinstance(layer, Layer):
                for name, tensor in layer._tensors().items():
                    layer._start(name, tensor)

    def _tensors(self) -> dict[str, Tensor]:
        """The parameters and buffers, without those of the layers within."""
        return dict(self.named_parameters(recurse=False)) | dict(self.named_buffers(recurse=False))

    def _keep_starting_values(self) -> None:
        """Copies the tensors to the CPU. A layer that is built on the meta device moves there only now.

        A subclass that adds tensors calls this again.
        """
        copies = {
            name: tensor.detach().to("meta" if tensor.is_meta else "cpu", copy=True)
            for name, tensor in self._tensors().items()
        }
        self._starting_values = copies | (self._starting_values or {})
        if self._awaits_values:
            self.to("meta")

    def _knows_start_of(self, name: str) -> bool:
        return self._starting_values is not None and not self._starting_values[name].is_meta

    @torch.no_grad()
    def _start(self, name: str, tensor: Tensor) -> None:
        """Writes the starting value of the tensor that has this name."""
        if tensor.is_meta:
            return
        if self._starting_values is None:
            raise ValueError(f"this {type(self).__name__} has kept no starting values; build a new one")
        if not self._knows_start_of(name):
            raise lost_on_meta(f"the starting value of {type(self).__name__}.{name}")
        tensor.copy_(self._starting_values[name])

    def _follow_parameters(self) -> None:
        """Called when the parameters may have changed device. A subclass moves whatever else it keeps."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Torch sends `to_empty` and every change of device or type through this method."""
        meta_names = [name for name, tensor in self._tensors().items() if tensor.is_meta]
        super()._apply(fn, recurse)
        tensors = self._tensors()
        for name in meta_names:
            if tensors[name].is_meta:
                continue
            self._awaits_values = False
            if self._knows_start_of(name):
                self._start(name, tensors[name])
            else:
                # A state dict may still bring the values. If none does, the results must not look plausible.
                tensors[name].detach().fill_(math.nan if tensors[name].is_floating_point() else 1)
        self._follow_parameters()
        return self

    @property
    def _is_hf_initialized(self) -> bool:
        """Transformers asks this of each module after it has loaded a checkpoint, and before its own initialisers run.

        By then it has put uninitialised memory in every tensor that the checkpoint lacks, and its initialisers know
        only torch's own layers. It calls nothing else of a module, so this is where such tensors get their values.
        """
        if self._is_done_with_transformers or not self._awaits_values:
            return self._is_done_with_transformers
        for name, tensor in self._tensors().items():
            if not getattr(tensor, _TRANSFORMERS_FLAG, False):
                self._start(name, tensor)
        self._follow_parameters()
        # An initialiser that calls `reset_parameters` must not undo the loading.
        return all(getattr(tensor, _TRANSFORMERS_FLAG, False) for tensor in self.state_dict(keep_vars=True).values())

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, is_done: bool) -> None:
        self._is_done_with_transformers = is_done

    def __dir__(self) -> list[str]:
        """A debugger reads every attribute that is listed, and reading that one can write to the tensors."""
        return [name for name in super().__dir__() if name != _TRANSFORMERS_FLAG]
