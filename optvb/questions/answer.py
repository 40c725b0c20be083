"""The earlier home of `Answer`."""

from optvb.inference.result import Answer as Answer
