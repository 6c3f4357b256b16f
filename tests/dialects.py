"""The ways in which files write a time."""

from datetime import datetime, timedelta

import pandas as pd

TIME_FORMS = [
    lambda t: t.isoformat(),
    lambda t: f"{t:%Y-%m-%d %H:%M:%S}.000",
    lambda t: (t + timedelta(hours=2)).isoformat() + "+02:00",
    lambda t: f"{t:%d.%m.%Y %H:%M}",
    lambda t: f"{t:%d/%m/%y %H:%M:%S}",
    lambda t: f"{t:%m/%d/%Y %I:%M:%S %p}",
    lambda t: f"{t:%d-%b-%Y %H:%M:%S}",
    lambda t: f"{t:%Y-%jT%H:%M:%S}Z",
    *(
        lambda t, own=own: f"{t:{own}}"
        for own in (
            "%Y%m%d%H%M%S",
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M",
            "%Y%m%d %H:%M",
            "%Y-%m-%d_%H-%M-%S",
            "%d.%m.%Y %H.%M.%S",
        )
    ),
    *(lambda t, unit=unit: str(pd.Timestamp(t).value // unit) for unit in (1, 10**3, 10**6, 10**9)),
    lambda t: repr((t - datetime(1899, 12, 30)) / timedelta(days=1)),
]
