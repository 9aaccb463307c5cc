"""tools/test must run again every suite that a changed file can affect."""

import re
import runpy

from harness import ROOT

SUITES = runpy.run_path(ROOT / "tools" / "lib" / "suites.py")
readers_of = SUITES["readers_of"]


def test_a_file_that_no_rule_knows_affects_every_suite():
    for name in ("tests/harness.py", "build/bin/canzona", "build/lib/libcanzona.so.0", "new/file.txt"):
        assert readers_of(name) == SUITES["SUITES"] and len(readers_of(name)) >= 8


def test_each_suite_is_a_reader_of_the_pages_and_the_helpers_that_it_names():
    helpers = {path.stem: path for path in ROOT.glob("tests/*/**/*.py") if not path.name.startswith("test_")}
    named = 0
    for test in ROOT.glob("tests/*/**/*.py"):
        folder, text = test.relative_to(ROOT).parts[1], test.read_text()
        files = [f"docs/{page}" for page in re.findall(r'"docs" / "(\w+\.md)"', text)]
        for module in {*re.findall(r"^\s*(?:from|import) (\w+)", text, re.MULTILINE)} & helpers.keys():
            own = test.with_name(f"{module}.py")
            files.append(str((own if own.exists() else helpers[module]).relative_to(ROOT)))
        for name in files:
            assert ("ctest" if folder == "cuda" else folder) in readers_of(name), (test, name)
        named += len(files)
    assert named > 30
