"""Run a tutorial's code as it is written, in the working directory, with the programs on the path.

It needs nothing but Python and bash, so that it can try any installation:

    python CLONE/tests/tutorials.py CLONE/docs/tutorials/elevation.md

A block of TOML is saved under the name in its first comment. A command may end in one of the
comments `# press Ctrl-C ...` and `# exits with N`. Blocks of other languages are not run.
"""

import os
import re
import signal
import sys
from pathlib import Path

# With job control, a command in the background can be interrupted as from a terminal.
PROLOGUE = """set -em
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
trap 'exit 143' TERM
exits_with() { local expected=$1 status=0; shift; "$@" || status=$?; test $status = $expected; }
interrupt_under_way() {
    "$@" &
    until find . -path '*.facetflow/*/c/*' -type f | grep -q .; do kill -0 $!; sleep 0.1; done
    kill -INT $!
    exits_with 130 wait $!
}
"""


def blocks(page):
    """Return the language and the text of each block of code in a Markdown file."""
    return re.findall(r"^```(\w+)\n(.*?)^```", Path(page).read_text("utf-8"), re.M | re.S)


def as_script(page):
    parts = [PROLOGUE]
    for language, text in blocks(page):
        if language == "sh":
            text = re.sub(r"(?m)^(.*)# press Ctrl-C.*", r"interrupt_under_way \1", text)
            parts.append(re.sub(r"(?m)^(.*)# exits with (\d+).*", r"exits_with \2 \1", text))
        elif language == "toml":
            name = re.match(r"# (\S+)", text)[1]
            parts.append(f"cat > {name} <<'END'\n{text}END\n")
        elif language == "python":
            parts.append(f"python - <<'END'\n{text}END\n")
    return "".join(parts)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # It is ignored if this runs in the background.
    os.execvp("bash", ["bash", "-c", as_script(sys.argv[1])])
