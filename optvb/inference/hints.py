"""The earlier home of the hints."""

from optvb.advice.hints import hint as hint
from optvb.advice.hints import may_gain as may_gain
