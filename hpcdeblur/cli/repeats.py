"""A flag that is given twice, of which the parser would keep the last in silence."""

import logging
from collections import Counter
from typing import Any

from hpcdeblur.cli.flags import GroupedCommand
from hpcdeblur.errors import InputError

logger = logging.getLogger(__name__)

# Whoever gives two of these wants both. Any other may be a script's default and its override.
_PLACES = {"--region", "--line", "--edge", "--noise-region"}


class RepeatCheckingCommand(GroupedCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count == 1 or option.multiple or getattr(option, "is_flag", False):
                continue
            flag = max(option.opts, key=len)
            if flag in _PLACES:
                raise InputError(
                    f"{flag} is given {count} times, but `{ctx.info_name}` takes only one. "
                    "Run it once for each."
                )
            last = values[option.name]
            logger.warning("%s is given %d times. Only the last counts: %s.", flag, count, last)
        return super().parse_args(ctx, args)
