"""Training on the line with Stable-Baselines3. It needs the extra `rl`."""

from agents.extras import require_rl

require_rl("agents.sb3")

from agents.sb3.callback import ExactScoreCallback  # noqa: E402
from agents.sb3.models import action_probabilities  # noqa: E402
from agents.sb3.vec_env import BufferLineVecEnv, make_training_env  # noqa: E402

__all__ = ["BufferLineVecEnv", "ExactScoreCallback", "action_probabilities", "make_training_env"]
