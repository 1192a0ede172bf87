"""A Gymnasium environment, for the extra `gym`. docs/how-to/learning.md teaches it."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "cellfree.gym needs Gymnasium. Install it with: pip install 'cellfree-testbed[gym]'",
        name=error.name,
    ) from None

from cellfree.gym.environment import CellFreeEnv

__all__ = ["CellFreeEnv"]

gymnasium.register("CellFree-v0", entry_point="cellfree.gym:CellFreeEnv")
