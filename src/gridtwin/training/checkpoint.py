"""The state of an unfinished run."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from gridtwin.errors import InputError
from gridtwin.model.model_file import read_model_file, write_model_file

KIND = "checkpoint"
FORMAT_VERSION = 1


class Checkpoint:
    def __init__(self, path: Path, run: object) -> None:
        """`run` is whatever must be the same for training to go on, as plain JSON values."""
        self.path = path
        self._header = {"estimator": KIND, "version": FORMAT_VERSION, "run": run}
        self._saved = None
        if path.exists():
            header, self._saved = read_model_file(path, KIND, FORMAT_VERSION)
            if header != self._header:
                raise InputError(
                    f"Checkpoint {path} is of a run with other settings. Repeat those to resume "
                    "it, delete the file to start afresh, or choose another --output."
                )

    def save(self, state: Mapping[str, Tensor]) -> None:
        arrays = {name: value.detach().cpu().numpy() for name, value in state.items()}
        write_model_file(self.path, self._header, arrays)

    @torch.no_grad()
    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Copy what was saved, if anything, into these tensors."""
        if self._saved is not None:
            for name, value in state.items():
                value.copy_(torch.tensor(self._saved[name]))
