"""A run's samples: from a dataset, or simulated once and kept until the run has ended."""

import logging
import zipfile
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.fleet_records import encode_fleet
from gridtwin.phasors.frames import Snapshot
from gridtwin.textio.progress import progress_bar
from gridtwin.textio.text import writing
from gridtwin.training.dataset_reader import StoredDataset
from gridtwin.training.gat.examples import (
    Examples,
    Stream,
    draw_examples,
    examples_of,
    random_stream,
)
from gridtwin.training.gat.recipe import GatRecipe, TrainingData

FORMAT_VERSION = 1
MAX_PHASORS = 60_000_000
"""In all samples together. Preparing this many takes about 8 GB."""

_log = logging.getLogger(__name__)


def training_samples(fleet: Fleet, recipe: GatRecipe, kept: Path) -> tuple[Examples, Examples]:
    """Those to learn from, and those to validate on."""
    data, seed = recipe.data, recipe.seed
    if data.dataset:
        return _from_dataset(fleet, data, Path(data.dataset))
    count = _samples(fleet, data)
    key = f"{FORMAT_VERSION} {seed} {data.model_dump_json()}".encode() + encode_fleet(fleet)
    if (training := _load(kept, key)) is None:
        _log.info("Making %d samples on %s.", count, fleet.network.name)
        with progress_bar("Making samples") as report:
            rng = random_stream(seed, Stream.TRAINING)
            training = draw_examples(fleet, data, count, rng, report)
        _save(kept, key, training)
    rng = random_stream(seed, Stream.VALIDATION)
    return training, draw_examples(fleet, data, data.validation, rng)


def _from_dataset(fleet: Fleet, data: TrainingData, folder: Path) -> tuple[Examples, Examples]:
    """The last snapshots validate, since neighbours in time are much alike."""
    samples = list(islice(StoredDataset(folder).samples(fleet), data.samples))
    if not (held := min(data.validation, len(samples) // 10)):
        raise InputError(f"Training needs 10 snapshots or more, and {folder} gives {len(samples)}.")
    return examples_of(fleet, samples[:-held]), examples_of(fleet, samples[-held:])


def _samples(fleet: Fleet, data: TrainingData) -> int:
    channels = len(fleet.channels)
    samples = data.samples or min(100_000, 10_000_000 // channels)
    if (samples + data.validation) * channels > MAX_PHASORS:
        raise InputError(
            f"{samples:,} samples and {data.validation:,} for validation are too many to hold in "
            f"memory. With {channels:,} channels the limit is {MAX_PHASORS // channels:,} in all. "
            "Lower --samples."
        )
    return samples


def _save(path: Path, key: bytes, examples: Examples) -> None:
    # Snapshots share their few arrays of σ.
    kinds = {id(one.sigma_magnitude_pu): one for one in examples.snapshots}
    row = {kind: index for index, kind in enumerate(kinds)}
    with writing(path), path.open("wb") as file:
        np.savez(
            file,
            key=np.frombuffer(key, np.uint8),
            phasors=np.array([one.phasors for one in examples.snapshots]),
            kind=[row[id(one.sigma_magnitude_pu)] for one in examples.snapshots],
            sigmas=np.array(
                [(one.sigma_magnitude_pu, one.sigma_angle_rad) for one in kinds.values()]
            ),
            truth=examples.truth_pu,
            label=examples.label_pu,
            bad=examples.bad,
        )


def _load(path: Path, key: bytes) -> Examples | None:
    """None unless the file is whole, and of the same samples."""
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as saved:
        if saved["key"].tobytes() == key:
            magnitude, angle = saved["sigmas"].swapaxes(0, 1)
            snapshots = [
                Snapshot(
                    0, phasors, sigma_magnitude_pu=magnitude[kind], sigma_angle_rad=angle[kind]
                )
                for phasors, kind in zip(saved["phasors"], saved["kind"], strict=True)
            ]
            return Examples(snapshots, saved["truth"], saved["label"], saved["bad"])
    return None
