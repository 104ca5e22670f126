"""File names in messages, where a control character could break the line or steer a terminal."""

import re

CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")  # with Unicode's two line breaks


def one_line(message: object) -> str:
    """White space becomes single spaces, and other control characters their escapes."""
    return CONTROL.sub(lambda match: ascii(match[0])[1:-1], " ".join(str(message).split()))
