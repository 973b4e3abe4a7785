from __future__ import annotations

import cmath
import math
import textwrap
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridtwin.cli._shared import InputsOption, JsonOption, TimeOption, named_inputs, print_json

if TYPE_CHECKING:
    from gridtwin.formats.drafts import SeenPhasor
    from gridtwin.formats.survey import Inspection

_PMUS_SHOWN = 20


def command(
    sources: Annotated[
        list[str] | None,
        typer.Argument(help="The same as --input: files, or tcp://HOST:PORT?id=N."),
    ] = None,
    inputs: InputsOption = None,
    grid: Annotated[str | None, typer.Option(help="The grid whose buses to suggest.")] = None,
    output: Annotated[
        Path | None, typer.Option(help="A fleet file to draft: .csv or .toml.")
    ] = None,
    duration: Annotated[float, typer.Option(help="Seconds to listen to each device.")] = 2,
    time: TimeOption = None,
    json: JsonOption = False,
) -> None:
    """Show what a PMU or a recording sends, and draft its fleet file."""
    from gridtwin.api.inspect import inspect

    names = named_inputs(sources, inputs)
    found = inspect(names, duration_s=duration, grid=grid, output=output, time=time)
    _show(found)
    if output:
        print(f"\nDrafted {output}. Its note column says what to fill in or confirm.")
    if json:
        print_json(_as_dict(found))


def _show(found: Inspection) -> None:
    rate = f"{found.rate_hz:g} a second" if found.rate_hz else "no standard rate"
    print(f"{len(found.pmus)} PMU(s), {found.data_frames:,} data frames at {rate}")
    if found.first_ns is not None:
        span = f"{_iso(found.first_ns)} to {_iso(found.last_ns)}"
        print(f"From {span}; the longest gap is {found.longest_gap_s:.3g} s")
    if found.damaged or found.unreadable:
        print(f"{found.damaged:,} damaged stretches, {found.unreadable:,} unreadable frames")
    for pmu in found.pmus[:_PMUS_SHOWN]:
        details = [pmu.name, "" if pmu.id is None else f"id {pmu.id}", pmu.remark]
        print("\n" + ", ".join(filter(None, details)))
        for phasor in pmu.phasors:
            magnitude, angle = abs(phasor.value), math.degrees(cmath.phase(phasor.value))
            value = f"{magnitude:>12.6g} {phasor.unit:<3}{angle:>8.2f}°"
            print(
                f"  {_name(phasor):<18}{f'{phasor.value.real:>12.6g}' if phasor.scalar else value}"
            )
        if pmu.digitals:
            bits = f"Digital bits: {', '.join(pmu.digitals)}"
            print(textwrap.fill(bits, 100, initial_indent="  ", subsequent_indent="    "))
    if len(found.pmus) > _PMUS_SHOWN:
        print(f"\n--json lists the other {len(found.pmus) - _PMUS_SHOWN} PMUs too.")


def _as_dict(found: Inspection) -> dict[str, object]:
    pmus = [
        {
            "name": pmu.name,
            "id": pmu.id,
            "rate_hz": pmu.rate_hz,
            "phasors": [
                {
                    "name": _name(phasor),
                    "unit": phasor.unit,
                    "magnitude": phasor.value.real if phasor.scalar else abs(phasor.value),
                    "angle_deg": None if phasor.scalar else math.degrees(cmath.phase(phasor.value)),
                }
                for phasor in pmu.phasors
            ],
            "digitals": pmu.digitals,
            "remark": pmu.remark,
        }
        for pmu in found.pmus
    ]
    return {
        "data_frames": found.data_frames,
        "rate_hz": found.rate_hz,
        "first": _iso(found.first_ns),
        "last": _iso(found.last_ns),
        "longest_gap_s": found.longest_gap_s,
        "damaged": found.damaged,
        "unreadable": found.unreadable,
        "pmus": pmus,
    }


def _name(phasor: SeenPhasor) -> str:
    return phasor.name or (phasor.place.signal if phasor.place else "")


def _iso(time_ns: int | None) -> str | None:
    if time_ns is None:
        return None
    moment = datetime.fromtimestamp(round(time_ns / 1e9, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
