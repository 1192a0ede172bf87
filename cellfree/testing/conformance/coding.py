"""The trials of the options that change how samples are coded, each in a scenario of its own.

rules.py tries them on a leaf, and relaying.py on a relay.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cellfree.testing.conformance.batches import run_downlink, run_uplink
from cellfree.testing.conformance.epochs import Epoch
from cellfree.testing.conformance.harness import ApHarness
from protocol.options import DOWNLINK_WIDTHS

NewEpoch = Callable[[], Epoch]


def _scenario(scheme: str, *options: str, **fronthaul: str) -> dict[str, Any]:
    """Return a rule's `keys`, and the `options` that an AP needs to serve with them."""
    keys = {f"fronthaul.{name}": value for name, value in fronthaul.items()}
    return {"options": options, "keys": {"processing.scheme": scheme} | keys}


_RAW = "centralized_mmse"
_ADAPTIVE_DOWNLINK = DOWNLINK_WIDTHS, "downlink_format", "adaptive"
TRANSFORM = _scenario(_RAW, "transform", transform="klt")
TRANSFORM_WIDTHS = _scenario(_RAW, "transform", "adaptive", transform="klt", format="adaptive")
PILOT_FORMAT = _scenario(_RAW, "pilot_format", "scaled", pilot_format="scaled4")
PASSED_WIDTHS = _scenario("obe", *_ADAPTIVE_DOWNLINK, downlink_format="adaptive")
MIXED_WIDTHS = _scenario("team_mmse", *_ADAPTIVE_DOWNLINK, "team_mmse", downlink_format="adaptive")
COMPANDED = _scenario("obe", "companded", format="companded")
COVARIANCE_FORMAT = _scenario(
    "sequential_mmse", "covariance_format", "sequential_mmse", covariance_format="factor16"
)


def serve_two_epochs(harness: ApHarness, new_epoch: NewEpoch) -> None:
    """Check both directions twice, since each epoch has its own transform and widths."""
    for _ in range(2):
        # The AP need not list joint_downlink for these trials.
        _serve(harness, new_epoch().without_joint_downlink())


def serve_with_and_without_covariance(harness: ApHarness, new_epoch: NewEpoch) -> None:
    """Check an epoch with `omits_covariance`, and that the next one has the covariance again."""
    _serve(harness, new_epoch().omitting_covariance())
    _serve(harness, new_epoch())


def _serve(harness: ApHarness, epoch: Epoch) -> None:
    harness.install(epoch)
    run_uplink(harness, epoch).require_right_values()
    run_downlink(harness, epoch).require_right_values()


def drop_bad_transforms(harness: ApHarness) -> None:
    """Check that the AP enters no epoch without a transform, unless it serves nobody."""
    harness.install(harness.new_epoch(ues=[]))
    epoch = harness.new_epoch()
    harness.require_dropped(epoch, "without a transform", transform=None)
    spoilt = epoch.arrays["transform"] * np.nan
    harness.require_dropped(epoch, "with nan in its transform", transform=spoilt)


def drop_a_surplus_width(harness: ApHarness, field: str) -> None:
    """Check that the AP counts the widths in this field of an `equalizer`."""
    epoch = harness.new_epoch()
    widths = [*getattr(epoch.link, field), 4]
    harness.require_dropped(epoch, f"with too many {field}", **{field: widths})
