"""Released module paths, and where their names are now."""

from calad_runtime.aliases import Aliases

MOVED = {
    **{
        name: f"stream.{name}"
        for name in ("alarms", "events", "group", "marks", "result", "windows")
    },
    "clock": "stream.clock arrays",
    "stream": "stream.streams",
}
ALIASES = Aliases("calad_runtime", MOVED)
