from dataclasses import replace

import numpy as np
from streams import SLOT, at_ms, result_at

from gridtwin.processors.summary import Summary


def test_a_slow_start_leaves_the_recent_latency_and_stays_in_the_whole_runs(ieee30):
    summary, result = Summary(), result_at(ieee30, SLOT)
    for second in range(30):
        receipt = replace(result.receipt, first_arrival_ns=at_ms(1000 * second))
        published_ns = at_ms(max(1000 * second + 2, 10_000))
        summary.add(replace(result, receipt=receipt, published_ns=published_ns))
    assert summary.latency.percentile_ms(99) > 9000
    assert "recent latency p50 2.0 ms, p99 2.0 ms" in str(summary)


def test_a_stream_of_which_half_is_duplicates_is_trouble_until_that_ends(ieee30):
    summary, result = Summary(), result_at(ieee30, SLOT)
    doubled = replace(result, receipt=replace(result.receipt, duplicate=np.arange(10)))
    troubles = []
    for one in (doubled, result):
        for _ in range(110):
            summary.add(replace(one, published_ns=at_ms(100 * summary.estimates)))
        troubles.append(summary.trouble)
    assert troubles[0].startswith("50% of the frames are duplicate") and troubles[1] is None
