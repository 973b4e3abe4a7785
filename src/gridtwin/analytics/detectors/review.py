"""The readings of some seconds, held against the estimates of the same time."""

from collections.abc import Sequence

import numpy as np

from gridtwin.analytics.centre import centre
from gridtwin.analytics.ticks import Tick, declared_noise
from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet

VOLTAGE_TOLERANCE, CURRENT_TOLERANCE = 0.04, 0.35
"""Shares of a reading. A current's is wide because the case's impedances enter it."""
_SIGMAS = 10.0
_GONE = 0.25
"""Of an error."""
_STEADY_ERROR_PU = 0.003


class Review:
    def __init__(self, fleet: Fleet, ticks: Sequence[Tick], open_branches: IntArray) -> None:
        self._fleet, self._open, self._state = fleet, open_branches, ticks[-1].latest.main
        self._noise = noise = declared_noise(fleet, ticks[-1].recent)
        self._voltages = np.array([tick.voltage_pu for tick in ticks])
        self._read = centre(np.array([tick.phasors for tick in ticks]), noise)[0]
        self._read *= 1 if fleet.correction is None else fleet.correction
        self._should = centre(fleet.measure(self._voltages, open_branches), noise)[0]
        self.error: ComplexArray = self._read - self._should
        tolerance = np.where(fleet.is_voltage, VOLTAGE_TOLERANCE, CURRENT_TOLERANCE)
        size = np.maximum(np.abs(self._read), np.abs(self._should))
        self.far: BoolArray = np.abs(self.error) > tolerance * size + _SIGMAS * noise
        """Beyond what noise and a case that is a little wrong explain."""
        self.reads_nothing: BoolArray = fleet.on_branch & (np.abs(self._read) < _SIGMAS * noise)

    def common_gain(self, rows: IntArray) -> complex | None:
        """The one factor by which these phasors of a PMU are off, if there is one."""
        rows = rows[np.isfinite(self.error[rows])]
        voltages = rows[self._fleet.is_voltage[rows] & (np.abs(self._should[rows]) > 0)]
        if not len(voltages) or len(rows) < 2:
            return None
        gain, others = (
            complex(self._read[voltages[0]] / self._should[voltages[0]]),
            rows[rows != voltages[0]],
        )
        left = np.abs(self._read - gain * self._should)[others].sum()
        allowed = (np.abs(self.error) / 2 + self._noise)[others].sum()
        return gain if abs(gain - 1) > VOLTAGE_TOLERANCE and left < allowed else None

    def checks(self, channel: int) -> bool:
        """The estimate follows a critical channel wherever it goes, and so proves nothing."""
        return channel not in self._state.critical

    def belies_error(self, channel: int, error: complex) -> bool:
        # An estimator that weighs nothing out follows every other channel a good way, too.
        share = _GONE if self._state.sigma_pu is not None else _GONE / 5
        return bool(abs(self.error[channel]) < share * abs(error))

    def belies_gain(self, pmu: int, gain: complex) -> bool:
        """Whether the estimate agrees with the PMU, and would be worse if both were corrected."""
        fleet, rows = self._fleet, self._fleet.channels_of(np.array([pmu]))
        expected = abs(1 - 1 / gain) * np.abs(self._read[rows])
        if not (np.abs(self.error[rows]) < _GONE * expected + 2 * self._noise[rows]).all():
            return False
        voltage = centre(self._voltages, np.full(self._voltages.shape[1], 0.01))[0]
        corrected = voltage.copy()
        corrected[np.union1d(fleet.channels.bus[rows], fleet.far_bus[rows])] /= gain
        (now, ours), (then, _) = self._misfits(voltage), self._misfits(corrected)
        changed = ~np.isclose(now, then) & np.isfinite(now + then) & (ours != pmu)
        return bool(then[changed].sum() > 2 * now[changed].sum() + _SIGMAS)

    def _misfits(self, voltage_pu: ComplexArray) -> tuple[FloatArray, IntArray]:
        """Of each channel, and of each bus against its size in the case; and whose PMU it is."""
        fleet, network = self._fleet, self._fleet.network
        admittance, generators = network.admittance(self._open), network.generators
        output = np.bincount(generators.bus, np.abs(generators.power_pu), len(voltage_pu))
        size = (
            output
            + np.abs(network.buses.load_pu)
            + _STEADY_ERROR_PU * np.abs(admittance.diagonal())
        )
        missed = np.abs(fleet.measure(voltage_pu, self._open) - self._read)
        channels = missed / (3 * self._noise + 0.05 * np.abs(self._read))
        misfits = np.append(channels, np.abs(np.asarray(admittance @ voltage_pu)) / (size + 0.01))
        return misfits**2, np.append(fleet.channels.pmu, np.full(len(size), -1))
