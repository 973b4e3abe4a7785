"""The estimators that the settings describe, ready for a stream."""

import gc
import logging
import sys
import time
from functools import partial

from threadpoolctl import threadpool_limits

from gridtwin.fleet.fleet import Fleet
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.panel import Panel
from gridtwin.processors.pipeline import Pipeline
from gridtwin.services.settings import EstimationSettings
from gridtwin.troubles import Troubles

_log = logging.getLogger(__name__)


def build_pipeline(
    settings: EstimationSettings, fleet: Fleet, troubles: Troubles | None = None
) -> Pipeline:
    _log.info("Preparing the estimators. The first time, compiling them may take a minute.")
    options = EstimatorOptions(settings.device, settings.model)
    new_panel = partial(Panel, fleet, settings.estimators, options)
    pipeline = Pipeline(new_panel, settings.max_batch, time.time_ns, troubles)
    # On one snapshot, a pool of spinning threads only takes cores from the rest of the stream.
    threadpool_limits(settings.threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(settings.threads)
    # A full collection over everything that was imported would stall the stream for 100 ms.
    gc.freeze()
    return pipeline
