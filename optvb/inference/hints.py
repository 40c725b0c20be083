"""The earlier home of the hints."""

from optvb.advice.hints import hint as hint
