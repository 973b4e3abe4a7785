"""Finding a grid by its built-in name or its file."""

from importlib.metadata import distribution
from pathlib import Path

from gridtwin.errors import InputError
from gridtwin.grid.matpower import read_matpower
from gridtwin.grid.network import Network

BUILT_IN_GRIDS = {
    "ieee14": "case14",
    "ieee30": "case_ieee30",
    "ieee57": "case57",
    "ieee118": "case118",
    "ieee300": "case300",
    "activsg200": "case_ACTIVSg200",
    "activsg2000": "case_ACTIVSg2000",
    "activsg10k": "case_ACTIVSg10k",
}


def standard_case(case: str) -> Path:
    """Where the `matpower` package keeps a case such as 'case39'."""
    return Path(str(distribution("matpower").locate_file(f"matpower/data/{case}.m")))


def load_grid(grid: str | Path) -> Network:
    """Load a built-in grid, a case of the `matpower` package such as 'case39', or a file."""
    name = str(grid).lower()
    if name in BUILT_IN_GRIDS:
        return read_matpower(standard_case(BUILT_IN_GRIDS[name]), name)
    for path in (Path(grid), standard_case(str(grid))):
        if path.is_file():
            return read_matpower(path, path.stem)
    raise InputError(
        f"Grid {str(grid)!r} is neither a file nor one of {', '.join(BUILT_IN_GRIDS)}."
    )
