"""`jaxfilt demo`."""

import pkgutil
from typing import Any

from jaxfilt.cli.job import Job

_DEMOS = {  # by name, so that each imports only its own field
    "kinetics": "jaxfilt.cli.demo_kinetics:kinetics",
    "pet": "jaxfilt.cli.demo_emission:pet",
    "joint": "jaxfilt.cli.demo_emission:joint",
    "spect": "jaxfilt.cli.demo_emission:spect",
    "fluorescence": "jaxfilt.cli.fluorescence:demo_fluorescence",
    "track": "jaxfilt.cli.track:demo_track",
}


def run_study(job: Job, options: dict[str, Any]) -> None:
    pkgutil.resolve_name(_DEMOS[options["name"]])(job)
