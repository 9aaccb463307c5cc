"""The planner's commands as functions. A keyword is the flag of the same name."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from . import _planner

Model = str | os.PathLike[str] | Mapping[str, Any]


def _flags(options: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if value is None or value is False:
            continue
        if value is True:
            words.append(flag)
        elif isinstance(value, Mapping):
            if name != "set":
                raise _planner.Error(f"{name} cannot be a dict; it takes what {flag} does")
            words += [f"{flag}={key}={item}" for key, item in value.items()]
        elif name in ("stage_layers", "split") and not isinstance(value, str):
            words.append(f"{flag}={','.join(map(str, value))}")
        else:
            words += [f"{flag}={item}" for item in (value if isinstance(value, list | tuple) else [value])]
    return words


def run(command: str, subject: Model, options: Mapping[str, Any], text: str = "") -> str:
    if isinstance(subject, Mapping):
        text = json.dumps(dict(subject))
        subject = "-"
    status, out, err = _planner.run([command, *_flags(options), "--", os.fspath(subject)], text)
    if status != 0:
        raise _planner.Error(err.rpartition("canzona: ")[2].strip())
    return out


@dataclass(frozen=True)
class Plan:
    """A plan's JSON text. Printing it shows what `canzona inspect` does."""

    text: str = field(repr=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Plan":
        run("check", path, {})
        return cls(_planner.read_json(os.fspath(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the file atomically."""
        _planner.write_file(os.fspath(path), self.text)

    def summary(self) -> dict[str, Any]:
        """What `canzona inspect --json` prints."""
        return dict(json.loads(run("inspect", "-", {"json": True}, self.text)))

    def __str__(self) -> str:
        return run("inspect", "-", {}, self.text)


PlanSource = Plan | str | os.PathLike[str]


def plan(model: Model, *, dp: int | None = None, **options: Any) -> Plan:
    """As `canzona plan`. `model` is a built-in name, a path, or a manifest or config as a dict."""
    if "output" in options:
        raise TypeError("plan() takes no output; use Plan.save")
    return Plan(run("plan", model, {"dp": dp, **options}))


def manifest(model: Model, **options: Any) -> dict[str, Any]:
    """As `canzona manifest`."""
    return dict(json.loads(run("manifest", model, options)))
