"""`analyze`: predicted SE and fronthaul payload, with no process started."""

import os

from cellfree.output.folder import OutputFolder
from cellfree.result import Result
from deploy.analysis.network import build_network
from deploy.analysis.plan import first_plan
from deploy.scenario.model import Scenario, as_scenario
from deploy.scoring.predicted_result import predicted_result


def analyze(
    scenario: Scenario | str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Result:
    """Return the closed form, or Monte Carlo where a scheme has none.

    It assumes ideal links and no faults, and leaves out the noise of `bfp` formats. `out` names
    a folder for the result's files, and `overwrite` allows it to hold an earlier result.
    """
    network = build_network(as_scenario(scenario))
    folder = None if out is None else OutputFolder(out, overwrite=overwrite)
    result = Result(**vars(predicted_result(first_plan(network))))
    if folder is not None:
        folder.save(result)
    return result
