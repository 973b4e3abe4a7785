"""On a stand-in for torch and the driver: no test here has a GPU."""

import sys
from types import SimpleNamespace

import pytest

from gridtwin.errors import InputError
from gridtwin.model.device import choose_device
from gridtwin.model.gat.estimator import GatEstimator


@pytest.fixture
def torch(monkeypatch):
    tensor = SimpleNamespace(add=lambda _: tensor, item=lambda: 2)
    stand_in = SimpleNamespace(
        __version__="2.0",
        version=SimpleNamespace(cuda="13"),
        cuda=SimpleNamespace(is_available=lambda: True),
        ones=lambda *_, **__: tensor,
    )
    monkeypatch.setattr("gridtwin.model.device.ctypes", SimpleNamespace(CDLL=lambda _: None))
    monkeypatch.setitem(sys.modules, "torch", stand_in)
    return stand_in


def test_a_card_that_torch_lists_but_cannot_run_on_is_not_used(torch):
    def refuse(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging…")

    assert choose_device("auto") == "cuda"
    torch.ones = refuse
    assert choose_device("auto") == "cpu"
    with pytest.raises(InputError, match=r"cannot run on this GPU \(CUDA error: no kernel image"):
        choose_device("cuda")


@pytest.mark.usefixtures("torch")
def test_auto_keeps_gat_on_the_cpu_on_a_small_grid(ieee30):
    assert GatEstimator(ieee30).device == "cpu"
