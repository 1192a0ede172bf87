"""Another name for `cellfree.testing`."""

import sys
from typing import TYPE_CHECKING

from _cellfree_names import import_public

if TYPE_CHECKING:
    from cellfree.testing import *  # noqa: F403

sys.modules[__name__] = import_public("cellfree.testing")
