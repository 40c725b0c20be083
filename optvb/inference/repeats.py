"""The earlier home of the checks for repeated rows."""

from optvb.advice.data import ROWS
from optvb.advice.data import move_together as move_together

review_index = ROWS.review
