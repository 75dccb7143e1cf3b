"""Tables for pandas, which is an extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def data_frame(names: Sequence[str], x: np.ndarray, outputs: Mapping[str, Any]) -> Any:
    """The inputs, and then the outputs. One with an input's name gets a `_` at its end.

    An output (n, k) takes the columns name[0], name[1] and so on, and None is left out.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas needs pandas: install it, or ebm_torch with its extra [pandas]"
        ) from None
    columns = dict(zip(names, x.T, strict=True))
    for name, values in ((name, values) for name, values in outputs.items() if values is not None):
        is_table = isinstance(values, np.ndarray) and values.ndim == 2
        parts = {f"{name}[{j}]": v for j, v in enumerate(values.T)} if is_table else {name: values}
        for label, column in parts.items():
            while label in columns:
                label += "_"
            columns[label] = column
    return pandas.DataFrame(columns)
