"""Anderson acceleration of many nearly independent iterations, each with its own mixture."""

import numpy as np

from designs.arrays import Floats, Ints

_MEMORY = 4
_RIDGE = 1e-4


class SideBySide:
    """Like `solvers.anderson.Anderson`, for points whose columns fall into groups."""

    def __init__(self, groups: Ints) -> None:
        self._groups = groups
        self.reset()

    def reset(self) -> None:
        self._images: list[Floats] = []
        self._steps: list[Floats] = []
        self._last: tuple[Floats, Floats, Floats] | None = None

    def _dot(self, left: Floats, right: Floats) -> Floats:
        return np.bincount(self._groups, (left * right).sum(axis=0))

    def advance(self, point: Floats, step: Floats) -> Floats:
        """The next point. A group that was misled goes back to its last plain step, and forgets."""
        image, size = point + step, self._dot(step, step)
        if self._last is None:
            self._last = image, step, np.full(len(size), np.inf)
            return image
        last_image, last_step, last_size = self._last
        misled = size > 1.5 * last_size
        back = misled[self._groups]
        self._images = [x * ~back for x in (*self._images, image - last_image)[-_MEMORY:]]
        self._steps = [x * ~back for x in (*self._steps, step - last_step)[-_MEMORY:]]
        image, step = np.where(back, last_image, image), np.where(back, last_step, step)
        self._last = image, step, np.where(misled, np.inf, size)

        gram = np.array([[self._dot(x, y) for x in self._steps] for y in self._steps]).T
        gram += np.eye(len(self._steps)) * (1e-6 * gram + _RIDGE * size[:, None, None] + 1e-300)
        target = np.array([self._dot(x, step) for x in self._steps]).T
        mixture = np.linalg.solve(gram, target[:, :, None])[:, :, 0].T
        return image - sum(m[self._groups] * x for m, x in zip(mixture, self._images, strict=True))
