"""The compiled formatting of numbers, against Python's own."""

import numpy as np

from polecast.core.files.decimals import decimal_rows


def test_rows_are_what_python_writes():
    rng, decimals = np.random.default_rng(0), (6, 4, 2, 0)
    edges = [0.0, -0.0, -1e-9, 0.5, 2.5, 0.03125, 9.9999995, 99.995, 1e9, 1e15, 1e300, 5e-324]
    values = np.concatenate(
        [
            np.repeat([*edges, np.nan, -np.nan, np.inf, -np.inf], 4).reshape(-1, 4),
            np.diag([1e9 - 1e-6, 1e11 - 1e-4, 1e13 - 0.01, 1e15 - 0.25]) * -1,
            rng.normal(size=(2000, 4)) * 10.0 ** rng.integers(-8, 12, (2000, 1)),
            (rng.integers(-9999, 9999, (2000, 4)) + 0.5) / 10.0 ** np.array(decimals),
        ]
    )
    assert decimal_rows(values, decimals) == [
        "{:.6f} {:.4f} {:.2f} {:.0f}".format(*row) for row in values.tolist()
    ]
    assert decimal_rows(values[:0], decimals) == []
