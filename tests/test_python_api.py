import re
import subprocess
import sys
from pathlib import Path

import gridtwin

PAGE = (Path(__file__).parents[1] / "docs" / "python.md").read_text()


def test_the_worked_example_prints_what_its_page_says(capsys):
    code, printed = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == printed


def test_every_public_name_is_documented_and_known_to_type_checkers():
    source = Path(gridtwin.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r"import \w+ as (\w+)", source)) == sorted(gridtwin.__all__)
    for name in gridtwin.__all__:
        assert getattr(gridtwin, name).__name__ == name
        assert f"`{name}`" in PAGE


def test_help_loads_no_heavy_library():
    script = (
        "import sys, gridtwin.cli; gridtwin.cli.build_app();"
        "print({'torch', 'numba', 'pandapower', 'faust', 'kafka'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "set()\n"
