"""A sweep whose figures a test chooses."""

from itertools import product

from cellfree.studies.model import Figures, Point, Study, Sweep
from cellfree.studies.summary import summarise


def made_up(over, layouts, se, load=lambda setting: 1e9):
    """`se(setting, layout)` is the uplink SE of the only UE."""
    study = Study(by="analyze", scenario={}, over=over, layouts=layouts, inputs={}, version="0")
    unknown = ["se_measured", "se_error", "ber", "wire_bps", "blocks_partial", "blocks_lost"]
    points = []
    for values, layout in product(product(*over.values()), range(layouts)):
        setting = dict(zip(over, values, strict=True))
        loads = dict.fromkeys(["payload_bps", "busiest_ap_bps", "setup_bps"], load(setting))
        figures = Figures(se_predicted=[se(setting, layout)], **loads, **dict.fromkeys(unknown))
        points.append(Point(setting=setting, layout=layout, seed=layout, uplink=figures))
    return Sweep(study=study, warnings=[], summary=summarise(study, points), points=points)
