import json
import math

import numpy as np

from gridtwin.textio.strict_json import strict_json


def test_numbers_that_json_lacks_become_null_wherever_they_are():
    matrix = np.array([[1.5, 2], [np.nan, 3]])
    value = {1: (math.inf, np.float64("nan")), "column": matrix[:, 0], "whole": np.arange(2)}
    assert json.loads(strict_json(value)) == {
        "1": [None] * 2,
        "column": [1.5, None],
        "whole": [0, 1],
    }


def test_a_console_of_any_encoding_can_print_it():
    assert strict_json(["6→8", np.int64(3), np.bool_(True)]) == r'["6\u21928",3,true]'
