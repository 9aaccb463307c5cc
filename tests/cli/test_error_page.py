"""docs/errors.md is found by searching for a message, so it must quote the messages as they are."""

import re

from harness import ROOT


def test_every_quoted_message_is_in_the_source():
    paths = [path for folder in ("schemas", "planner", "runtime") for path in (ROOT / folder).rglob("*")]
    source = "\n".join(path.read_text() for path in paths if path.suffix in (".cpp", ".h", ".py"))
    source = re.sub(r"\"\s*\n\s*f?\"", "", source)  # a literal that goes on in the next line
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "errors.md").read_text(), re.MULTILINE)
    quoted = [words for cell in cells for words in re.findall("`(.*?)`", cell)]
    assert len(quoted) > 20
    assert [words for words in quoted if words not in source] == []
