import numpy as np
import pandas as pd
import pytest
import torch
from grids import with_injections
from torch_geometric.loader import DataLoader

from gridtwin.api.dataset import load_dataset, make_dataset
from gridtwin.api.estimate import estimate_table
from gridtwin.errors import InputError
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.wiring import default_wiring

SCENARIO = """
[noise]
scale = 0
[faults]
outliers = 0.05
dropouts = 0.1
[[events]]
kind = "trip_line"
bus = 2
to_bus = 6
at_s = 0.25
"""


@pytest.fixture(scope="module", params=[(), (2, 10)], ids=["branches", "injections"])
def folder(request, tmp_path_factory, gridtwin, ieee30):
    folder = tmp_path_factory.mktemp("dataset")
    (folder / "mine.toml").write_text(SCENARIO)
    options = ["--scenario", folder / "mine.toml", "--snapshots", 30, "--output", folder / "data"]
    if request.param:
        fleet = with_injections(ieee30, *request.param)
        write_fleet_file(folder / "fleet.csv", rows_of(default_wiring(fleet)))
        options += ["--fleet", folder / "fleet.csv"]
    done = gridtwin("dataset", *options)
    assert done.returncode == 0, done.stderr
    return folder / "data"


def test_in_each_graph_the_true_state_explains_exactly_the_phasors_labelled_good(folder):
    graphs = load_dataset(folder)
    lines = [graph["branch"].num_edges // 2 for graph in graphs]
    assert lines == [41] * 15 + [40] * 15
    batch = next(iter(DataLoader(graphs, batch_size=30)))
    factor, bus = batch["measures"].edge_index
    terms = (
        torch.view_as_complex(batch["measures"].edge_attr)
        * torch.view_as_complex(batch["bus"].y)[bus]
    )
    measured = torch.view_as_complex(batch["phasor"].x[:, :2].contiguous())
    wrong = (measured - torch.zeros_like(measured).index_add(0, factor, terms)).abs() > 5e-5
    assert wrong.sum() > 40
    assert wrong.tolist() == batch["phasor"].y.bool().tolist()


def test_estimate_reads_the_measurements_and_finds_the_true_states(tmp_path):
    data = make_dataset("ieee57", tmp_path, scenario="clean", snapshots=5)
    estimate_table("ieee57", [data / "measurements.parquet"], tmp_path / "found.parquet")
    found, truth = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("found", "states"))
    assert found[["time", "bus"]].equals(truth[["time", "bus"]])
    assert np.abs(found.vm_pu - truth.vm_pu).max() < 0.01


def test_a_dataset_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "dataset.toml").write_text("version = 2")
    with pytest.raises(InputError, match="format version 2"):
        load_dataset(tmp_path)
