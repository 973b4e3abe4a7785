import json
import os
from contextlib import suppress

import campus
from streams import wait_until

from gridtwin.errors import GridtwinError


def test_a_real_sag_is_replayed_and_stored_with_no_blank_instant(bed, gridtwin, reference_data):
    own = {"GRIDTWIN_GRID": str(campus.GRID), "GRIDTWIN_FLEET": str(campus.FLEET)}
    own["GRIDTWIN_STORAGE_BUS_RATE_HZ"] = "120"
    bed.start("process", **own)
    bed.start("write", **own)
    kafka = bed.settings.kafka
    flags = ("--grid", campus.GRID, "--fleet", campus.FLEET, "--kafka", kafka.servers, "--json")
    environment = os.environ | {"GRIDTWIN_KAFKA_PREFIX": kafka.prefix}
    done = gridtwin("replay", reference_data / "recordings", *flags, env=environment)
    assert json.loads(done.stdout.splitlines()[-1])["frames"]["sent"] == 140 + 133
    client = bed.store.client

    def every_instant_is_stored():
        with suppress(GridtwinError):
            rows = client.query("SELECT * FROM bus WHERE estimator = 'guided'", archive=True)
            return len(rows) >= 4 * 140 and rows

    rows = [
        (row["bus"], row["vm_pu"], row["status"]) for row in wait_until(every_instant_is_stored)
    ]
    campus.assert_follows_the_sag(rows, reference_data)
