"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Seed = Annotated[int, Option(help="The seed of all random draws.")]
Workers = Annotated[int, Option(help="How many processes to run jobs in.")]
Scheduler = Annotated[str | None, Option(help="Run the jobs on the Dask cluster at this address.")]
Data = Annotated[
    Path | None, Option(help="The folder of the MovingAI files. Default: NDMAPF_DATA, then the cache.")
]
JobTimeLimit = Annotated[
    float | None, Option(help="Seconds after which one method on one instance is stopped, and has failed.")
]
Resume = Annotated[
    bool, Option("--resume", help="Reuse the stored jobs of your own methods that have no fingerprint.")
]
