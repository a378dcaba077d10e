"""Wall-clock times as they go over the wire."""

import time


def iso_time(wall: float) -> str:
    seconds, milliseconds = divmod(int(wall * 1000), 1000)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{milliseconds:03}Z"
