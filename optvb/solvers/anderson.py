"""Anderson acceleration of a fixed-point iteration, with a safeguard."""

import numpy as np

from designs.arrays import Floats

MEMORY = 8


class Anderson:
    """Extrapolates from the last few steps, and falls back to a plain step when that misleads."""

    def __init__(self, like: Floats) -> None:
        # Differences of successive steps need few digits.
        self._images, self._steps = (np.zeros((MEMORY, like.size), np.float32) for _ in range(2))
        self._gram = np.zeros((MEMORY, MEMORY))
        self.reset()

    def reset(self) -> None:
        self._count = 0
        self._last: tuple[Floats, Floats, float] | None = None

    def advance(self, point: Floats, step: Floats) -> Floats:
        """The next point, given that the plain iteration would go to `point + step`."""
        image, size = point + step, float(np.linalg.norm(step))
        last, self._last = self._last, (image, step, size)
        if last is None:
            return image.copy()
        if self._count and size > 2 * last[2]:
            self.reset()
            return last[0]
        slot = self._count % MEMORY
        self._count += 1
        used = min(self._count, MEMORY)
        np.subtract(image.ravel(), last[0].ravel(), out=self._images[slot], casting="same_kind")
        np.subtract(step.ravel(), last[1].ravel(), out=self._steps[slot], casting="same_kind")
        steps = self._steps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = steps @ steps[slot]
        gram = self._gram[:used, :used]
        ridge = np.diag(1e-6 * gram.diagonal() + 1e-8 * size**2 + 1e-300)
        mixture = np.linalg.solve(gram + ridge, steps @ step.ravel().astype(np.float32))
        return image - (mixture.astype(np.float32) @ self._images[:used]).reshape(image.shape)
