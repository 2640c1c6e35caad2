"""An exact learning curve for any Stable-Baselines3 run."""

from stable_baselines3.common.callbacks import BaseCallback

from agents.scoring import score
from buffer_env import load_line, tabulate
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation


class ExactScoreCallback(BaseCallback):
    """Score the greedy policy at the start, `every` so many steps and at the end.

    It logs `exact/gain`, `exact/gap`, `exact/gap_percent` and `exact/normalised`, and keeps
    (steps, gain) in `curve`. It neither stops training nor picks a model. A new run starts a new
    curve, unless it goes on where the last one ended. `observe` and `mask` are as in `score`.
    Under another callback, as `EvalCallback`'s `callback_on_new_best`, it scores at each event.
    """

    def __init__(
        self,
        line: LineLike = "paper",
        every: int = 50_000,
        *,
        observe: OfObservation | None = None,
        mask: OfObservation | None = None,
    ) -> None:
        super().__init__()
        self.line = load_line(line)
        self.every = whole_number("every", every, 1)
        self.curve: list[tuple[int, float]] = []
        self._observe = observe
        self._mask = mask
        self._scored: object = None

    def _on_training_start(self) -> None:
        if self.model.num_timesteps not in dict(self.curve[-1:]):
            self.curve = []
        self._record()

    def _on_step(self) -> bool:
        if self.parent or not self.curve or self.num_timesteps >= self.curve[-1][0] + self.every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()

    def _record(self) -> None:
        # A table has an exact score, and what has none is refused here rather than simulated.
        table = tabulate(self.line, self.model, observe=self._observe, mask=self._mask)
        result = score(self.line, table)
        steps = self.model.num_timesteps
        earlier = [point for point in self.curve if point[0] < steps and self._scored is self.model]
        self.curve = [*earlier, (steps, result.gain)]
        self._scored = self.model
        for name in ("gain", "gap", "gap_percent", "normalised"):
            if (value := getattr(result, name)) is not None:
                self.logger.record(f"exact/{name}", value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
