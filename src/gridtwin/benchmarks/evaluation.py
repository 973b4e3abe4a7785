"""Running a comparison, and the rows and the manifest that it leaves."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from gridtwin.benchmarks.baselines import PlainRoundsEstimator
from gridtwin.benchmarks.comparison import Comparison, Condition
from gridtwin.benchmarks.details import DetailedRow, write_details
from gridtwin.benchmarks.scoring import Scoring
from gridtwin.benchmarks.variants import Variant
from gridtwin.errors import InputError
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.estimator import Estimator, EstimatorOptions
from gridtwin.model.guided.weights import SHIPPED, SHIPPED_FOR_FIELD
from gridtwin.model.registry import default_estimators, load_estimators
from gridtwin.simulation.samples import Sample
from gridtwin.textio.documents import to_toml
from gridtwin.textio.keeping import make_room
from gridtwin.textio.strict_json import strict_json
from gridtwin.textio.text import writing

RESULTS_VERSION = 1
PLAIN_ROUNDS = "plain-rounds"
_ENDINGS = (".json", ".manifest.toml", ".errors.parquet", ".detection.csv", ".pdf")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    rows: list[dict[str, Any]]
    """One for each site, condition and estimator. `pandas.DataFrame(rows)` takes them."""
    manifest: str
    """A recipe, as TOML, that repeats the run."""

    details: Sequence[DetailedRow] = field(default=(), repr=False, compare=False)

    def save(self, folder: str | Path, name: str = "evaluation", overwrite: bool = False) -> None:
        """Write NAME.json with the rows, NAME.manifest.toml, and any details.

        Earlier results of that name are kept under another, unless `overwrite` is set.
        """
        folder = Path(folder)
        results, manifest, errors, curves, plot = (folder / f"{name}{end}" for end in _ENDINGS)
        rows = ",\n".join(strict_json(row) for row in self.rows)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            make_room(folder / name, _ENDINGS, overwrite)
            document = f'{{"version": {RESULTS_VERSION}, "rows": [\n{rows}\n]}}\n'
            results.write_text(document, "utf-8")
            manifest.write_text(self.manifest, "utf-8")
            if self.details:
                # Imported on demand: matplotlib takes a second to load.
                from gridtwin.benchmarks.detail_plots import plot_details

                write_details(self.details, errors, curves)
                plot_details(self.details, plot)


def run_comparison(comparison: Comparison, device: str, details: bool = False) -> Evaluation:
    fleets = [site.load(comparison.seed) for site in comparison.site]
    options = EstimatorOptions(device, comparison.model)
    rows: list[dict[str, Any]] = []
    detailed: list[DetailedRow] = []
    for site, fleet in zip(comparison.site, fleets, strict=True):
        for condition in comparison.condition:
            log.info(
                "Scoring %s with %d PMUs: %s", fleet.network.name, len(fleet.pmus), condition.label
            )
            samples: Iterable[Sample] = condition.samples(fleet, site.snapshots, comparison.seed)
            if len(comparison.variant) > 1:
                samples = list(samples)
            for variant in comparison.variant or [Variant()]:
                known = (site.accuracy or Accuracy()).of(variant.as_known(fleet, comparison.seed))
                new = partial(_estimators, comparison.estimators, known, options)
                scoring = Scoring(known, new(), details)
                _refuse_memory(scoring.stateful, condition, variant)
                with threadpool_limits(1):
                    for count, sample in enumerate(variant.of(fleet, samples, comparison.seed)):
                        if count and count % site.snapshots == 0 and scoring.stateful:
                            scoring.estimators = new()
                        scoring.add(sample, condition.periods_of(fleet, sample))
                for row in _rows(fleet, condition, variant, scoring):
                    rows.append(row)
                    if detail := scoring.details.get((row["period"], row["estimator"])):
                        detailed.append(DetailedRow(row, detail))
    made_with = _made_with(fleets, comparison.model)
    for key, earlier in comparison.made_with.items():
        if made_with.get(key) != earlier:
            log.warning(
                "The manifest had %s %s, and this run %s.", key, earlier, made_with.get(key)
            )
    manifest = comparison.model_dump(mode="json", exclude_none=True) | {"made_with": made_with}
    return Evaluation(rows, to_toml(manifest), detailed)


def _refuse_memory(stateful: Sequence[str], condition: Condition, variant: Variant) -> None:
    if stateful and (condition.independent or variant.scale[0] != variant.scale[1]):
        raise InputError(
            f"Estimator {stateful[0]} remembers earlier snapshots, but those of "
            f"{condition.label!r} are independent of one another. Give that condition a scenario"
            f"{', and its variants one scale' * (not condition.independent)}."
        )


def _rows(
    fleet: Fleet, condition: Condition, variant: Variant, scoring: Scoring
) -> Iterator[dict[str, Any]]:
    for period in condition.periods or [""]:
        if not (snapshots := scoring.snapshots(period)):
            raise InputError(
                f"No snapshot falls in period {period!r} of {condition.label!r}. "
                "Give the site more snapshots or a higher rate."
            )
        where = {"grid": fleet.network.name, "pmus": len(fleet.pmus), "condition": condition.label}
        where |= {"variant": variant.label, "period": period, "snapshots": snapshots}
        scores = scoring.scores(period)
        ratios = (f"{score.estimator} {score.oracle_ratio:,.2f}" for score in scores)
        log.info("Error as a multiple of the oracle's: %s", ", ".join(ratios))
        yield from (where | asdict(score) for score in scores)


def _estimators(
    names: Sequence[str], fleet: Fleet, options: EstimatorOptions
) -> dict[str, Estimator]:
    names = names or [*default_estimators(fleet, options), "robust", "wls"]
    made = load_estimators([name for name in names if name != PLAIN_ROUNDS], fleet, options)
    return {name: made.get(name) or PlainRoundsEstimator(fleet) for name in names}


def _made_with(fleets: Sequence[Fleet], model: Path | None) -> dict[str, str]:
    found = {package: version(package) for package in ("gridtwin", "numpy", "pandapower")}
    for name, path in (
        ("guided weights", SHIPPED),
        ("guided field weights", SHIPPED_FOR_FIELD),
        ("model", model),
    ):
        if path is not None:
            found[name] = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    for number, fleet in enumerate(fleets, 1):
        found[f"site {number}"] = f"{fleet.network.fingerprint}-{fleet.fingerprint.hex()}"
    return found
