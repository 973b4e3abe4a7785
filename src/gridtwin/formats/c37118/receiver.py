"""From streams' data frames to a fleet's frames, in per unit.

Each PMU of the fleet in each data frame gets one count: 'passed', or why not.
"""

import logging
from collections import Counter

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.fleet.wiring import Wiring
from gridtwin.formats.c37118.binding import Binder, Binding
from gridtwin.formats.c37118.clock import MAX_TIME_ERROR_US, LeapSeconds, slot_of, time_error_us
from gridtwin.formats.c37118.messages import Configuration, Stamp, Stat, TimeQuality, Values
from gridtwin.phasors.frames import MISSING, Frames
from gridtwin.textio.text import first_few
from gridtwin.troubles import Troubles

log = logging.getLogger(__name__)
_UNSYNCHRONISED = (Stat.UNSYNCHRONISED | Stat.SORTED_BY_ARRIVAL).value
_CLOCK_FAILED = TimeQuality.CLOCK_FAILED.value
_ORDINARY = ("between_slots", "absent")
_FREQUENCY_BAND = 0.2
_PROBLEMS_LOGGED = 20


def check_units(wiring: Wiring) -> None:
    """Refuse, before any connection is made, a channel whose volts cannot be converted."""
    for channel in range(len(wiring.wires)):
        wiring.to_per_unit(channel, wiring.device_unit(channel))


class Converter:
    """Judges and converts decoded values, for any number of streams."""

    def __init__(
        self,
        wiring: Wiring,
        counts: Counter[str],
        max_time_error_us: float = MAX_TIME_ERROR_US,
        troubles: Troubles | None = None,
    ) -> None:
        self.fleet, self.binder, self.counts = wiring.fleet, Binder(wiring), counts
        self.troubles = troubles or Troubles()
        self._max_time_error_us = max_time_error_us

    def convert(
        self, slot: int, binding: Binding, values: Values, quality: IntArray
    ) -> Frames | None:
        """`quality` is each stream's time quality, and −1 for one that has no frame here."""
        pmus, starts = binding.pmus, binding.channels.cumsum() - binding.channels
        # The appended value is what a signal that the device lacks reads.
        phasors = np.einsum(
            "cp,cp->c", np.append(values.phasors, MISSING).take(binding.sources), binding.weights
        )
        stat, quality = values.stat[binding.stations], quality.repeat(binding.sizes[:, 3])
        # An input without a source reads exactly zero, and is marked good. A dead bus reads noise.
        zero_voltage = np.logical_or.reduceat((phasors == 0) & binding.is_voltage, starts)
        if zero_voltage.any():
            zero_voltage &= ~np.logical_or.reduceat(abs(phasors) > 0, starts)
        clock_failed = quality & _CLOCK_FAILED == _CLOCK_FAILED
        faults = {
            "between_slots": slot % self.fleet.pmus.stride[pmus] != 0,
            "absent": stat & Stat.ABSENT.value != 0,
            "pmu_error": stat & Stat.PMU_ERROR.value != 0,
            "unsynchronised": (stat & _UNSYNCHRONISED != 0) | clock_failed,
            "time_error": time_error_us(stat, quality) > self._max_time_error_us,
            "zeros": zero_voltage,
        }
        good = self._sound(pmus, quality >= 0, faults)
        if not good.any():
            return None
        frequency_hz = values.frequency_hz[binding.stations]
        frequency_hz[~(abs(frequency_hz / binding.nominal_hz - 1) < _FREQUENCY_BAND)] = np.nan
        bits = np.append(values.digitals, 0)[binding.word] >> binding.bit & 1
        rows = good.repeat(binding.channels)
        opened = (bits == binding.open_when)[rows]
        return Frames(slot, pmus[good], phasors[rows], frequency_hz[good], opened)

    def _sound(self, pmus: IntArray, good: BoolArray, faults: dict[str, BoolArray]) -> BoolArray:
        for reason, failing in faults.items():
            if count := int(np.count_nonzero(failing := failing & good)):
                self.counts[reason] += count
                good = good & ~failing
                if reason not in _ORDINARY:
                    names = first_few([self.fleet.pmus.name[pmu] for pmu in pmus[failing]])
                    self.troubles.note(reason, f"Dropping frames of {names} ({reason}).")
        if passed := int(np.count_nonzero(good)):
            self.counts["passed"] += passed
        return good


class Stream:
    """One stream of a device, through its changes of configuration."""

    def __init__(self, converter: Converter, label: str) -> None:
        self.binding: Binding
        self._converter, self._label = converter, label
        self._configuration: Configuration | None = None
        self._leap_seconds = LeapSeconds()
        self._pmus = 0

    def slot(self, stamp: Stamp, configuration: Configuration) -> int | None:
        """A data frame's slot. None, once it is counted, for a frame that is of no use."""
        if configuration is not self._configuration:
            self._follow(configuration)
        converter = self._converter
        if not self._pmus:
            converter.counts["not_in_fleet"] += 1
            converter.troubles.note(
                "not_in_fleet",
                f"Dropping frames of {self._label}: no PMU of the fleet can be used.",
            )
            return None
        slot = slot_of(stamp, configuration, converter.fleet.rate_hz)
        if self._leap_seconds.is_inserted(stamp) or slot is None:
            converter.counts["between_slots" if slot is None else "leap_second"] += self._pmus
            return None
        return slot

    def _follow(self, configuration: Configuration) -> None:
        before, self._configuration = self._configuration, configuration
        if before is None or not before.describes_same_data(configuration):
            self.binding, problems = self._converter.binder.bind(configuration)
            self._pmus = len(self.binding.pmus)
            counts = self._pmus, len(configuration.stations), configuration.rate_hz
            log.info("%s: using %d of %d PMUs, at %g frames a second.", self._label, *counts)
            for problem in problems[:_PROBLEMS_LOGGED]:
                log.warning("%s: %s", self._label, problem)
