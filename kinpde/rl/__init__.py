"""Learning to lead: the discrete Vicsek model as a Gymnasium environment. Needs the extra `rl`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kinpde.rl.environment import LeaderEnv

__all__ = ["LeaderEnv"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command can say what to install.
    if name == "LeaderEnv":
        from kinpde.rl.environment import LeaderEnv

        return LeaderEnv
    raise AttributeError(f"module 'kinpde.rl' has no attribute {name!r}")
