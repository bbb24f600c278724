"""Turns `job=FILE` into overrides, so that the file's keys mean what they do on a command line."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopcast.config.overrides import TEXT_KEYS, WHOLE_VALUE_KEYS, key_of, quoted
from koopcast.errors import KoopcastError
from koopcast.passwords import is_database_url, masked

_PATH_KEYS = (
    *("out", "checkpoint", "model.weights", "pretraining.weights", "pretraining.folder"),
    *("data.path", "data.future", "data.metadata", "data.events", "data.adjustments", "data.limits"),
)
_NAME_OR_PATH_KEYS = ("data.rival", "data.weather")  # the value may also be a column, or a weather provider
_PROVIDER_OR_COLUMN = re.compile(r"[^./\\*]*")
_GROUPS = ("data", "cleaning", "model", "forcing", "trainer", "logger", "engine", "backtest", "keep", "score")
_OPEN_GROUPS = ("trainer.", "logger.")  # these take any argument of a Lightning class, listed in our files or not
_TAKES_THE_PLACE_OF = {"horizon": "days", "days": "horizon"}
_RELATIVE_SQLITE = re.compile(r"(sqlite(?:\+\w+)?:///)(?![/\\]|\w:|:memory:|file:)(.+)", re.DOTALL)
_MOST_NODES = 1_000_000  # YAML's aliases let a small file stand for a vast one


def job_file_in(settings: Sequence[str]) -> Path | None:
    """The file that the last `job=` setting names."""
    values = [setting.partition("=")[2].strip("'\"") for setting in settings if setting.startswith("job=")]
    return Path(values[-1]).expanduser() if values and values[-1] != "null" else None


def job_folder(config: Mapping[str, Any]) -> Path:
    """The folder `out`. By default it lies beside the job file, and has its name."""
    if config["out"] is not None:
        return Path(config["out"]).expanduser()
    if config["job"] is None:
        raise KoopcastError("A job keeps its store in one folder. Give job=FILE, or out=DIR.")
    file = Path(config["job"]).expanduser()
    return file.with_suffix("" if file.suffix else ".out")


def job_overrides(settings: Sequence[str], ignored: Collection[str] = ()) -> list[str]:
    """The overrides of the job file that `settings` name, except the `ignored` keys and those that `settings` set."""
    if (file := job_file_in(settings)) is None:
        return []
    values = job_values(file)
    given = {key_of(setting).lstrip("~"): setting.partition("=")[2] for setting in settings}
    dropped = {*ignored, *given, *(_TAKES_THE_PLACE_OF.get(key) for key, value in given.items() if value != "null")}
    if "data.path" in given and ("#" in given["data.path"] or not is_database_url(given["data.path"].strip("'\""))):
        dropped.add("data.query")
    # The file's settings for one model, engine or logger do not suit another that the command line chooses.
    chosen = ("model", "forcing", "engine", "logger")
    replaced = tuple(f"{group}." for group in chosen if group in given and given[group] != values.get(group))
    return [
        masked(f"{'++' if key.startswith(_OPEN_GROUPS) else ''}{key}={value}")
        for key, value in values.items()
        if key.lstrip("+") not in dropped and not key.lstrip("+").startswith(replaced)
    ]


def job_values(file: Path) -> dict[str, str]:
    """Each dotted key of the file, with its value in Hydra's grammar."""
    try:
        root = yaml.compose(file.read_bytes(), yaml.SafeLoader)
    except OSError as error:
        raise KoopcastError(f"Cannot read job={file}: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        # The parser's own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        raise KoopcastError(f"job={file} is not valid YAML{f', at line {mark.line + 1}' if mark else ''}.") from None
    if not isinstance(root, yaml.MappingNode):
        raise KoopcastError(f"job={file} must hold keys and their values, such as 'days: 1'.")
    reader, values = _JobReader(file), dict[str, str]()
    try:
        for key, value in reader.settings(root, ""):
            if key in values or key == "job":
                raise KoopcastError(f"job={file} sets {key!r}, which is already set. Remove that line.")
            values[key] = value
    except RecursionError:
        raise KoopcastError(f"job={file} refers to itself. Write its values out.") from None
    return values


class _JobReader:
    """Reads YAML nodes and not their values, since YAML would take the country NO for false, and 10:00 for 600."""

    def __init__(self, file: Path) -> None:
        self.file, self.nodes_read = file, 0

    def settings(self, group: yaml.MappingNode, prefix: str) -> Iterator[tuple[str, str]]:
        for name, node in group.value:
            self._count()
            if not re.fullmatch(r"\+{0,2}[\w.-]+", str(name.value)):
                line = name.start_mark.line + 1
                raise KoopcastError(f"Line {line} of job={self.file} has no key. Write it as 'key: value'.")
            key = "+" * name.value.count("+") + prefix + name.value.lstrip("+")
            if isinstance(node, yaml.MappingNode) and key not in WHOLE_VALUE_KEYS:
                yield from self.settings(node, f"{key}.")
            elif node.tag.endswith(":null") and key in _GROUPS:
                yield from [(key, "none")] if key in ("logger", "cleaning") and node.value else ()
            else:
                yield key, self._value(key.lstrip("+"), node)

    def _value(self, key: str, node: yaml.Node) -> str:
        self._count()
        if isinstance(node, yaml.SequenceNode):
            return f"[{','.join(self._value(key, item) for item in node.value)}]"
        if isinstance(node, yaml.MappingNode):
            inner = f"an entry of {key}" if key in WHOLE_VALUE_KEYS else key  # only the outermost mapping is quoted
            entries = ",".join(f"{self._name(name)}:{self._value(inner, item)}" for name, item in node.value)
            return quoted(f"{{{entries}}}") if key in WHOLE_VALUE_KEYS else f"{{{entries}}}"
        kind, text = node.tag.rpartition(":")[2], self._from_environment(key, masked(node.value))
        if kind == "null":
            return "null"
        if key not in TEXT_KEYS and kind == "bool":
            return str(text.casefold() in ("true", "yes", "on")).lower()
        if key not in TEXT_KEYS and not getattr(node, "style", None) and re.fullmatch(r"[\w.+-]+", text, re.ASCII):
            return text
        if key not in TEXT_KEYS and re.fullmatch(r"\$\{[\w.]+\}", text):
            return text  # another key's value, which Hydra fills in
        return quoted(self._from_the_files_folder(key, masked(text)))

    @staticmethod
    def _name(node: yaml.Node) -> str:
        text = str(node.value)
        return text if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) else f"'{text}'" if '"' in text else f'"{text}"'

    def _from_environment(self, key: str, text: str) -> str:
        """Fills in `${oc.env:NAME}`."""
        if "${oc.env:" not in text:
            return text
        try:
            return str(OmegaConf.create({"value": text}).value)
        except OmegaConfBaseException:
            unset = [name for name in re.findall(r"\$\{oc\.env:\s*(\w+)\s*\}", text) if name not in os.environ]
            cause = f"the environment variable {unset[0]} is not set" if unset else "write it like ${oc.env:NAME}"
            raise KoopcastError(f"Cannot fill in {key} of job={self.file}: {cause}.") from None

    def _from_the_files_folder(self, key: str, text: str) -> str:
        """Makes a relative path start at the job file's folder."""
        folder = str(self.file.absolute().parent)
        if is_database_url(text):
            relative = _RELATIVE_SQLITE.fullmatch(text)
            escaped = re.sub("[%#?]", lambda mark: f"%{ord(mark[0]):02X}", folder)
            return relative[1] + os.path.join(escaped, os.path.expanduser(relative[2])) if relative else text
        path = os.path.join(folder, os.path.expanduser(text))
        if key in _NAME_OR_PATH_KEYS:
            is_path = os.path.exists(path) or not _PROVIDER_OR_COLUMN.fullmatch(text)
            if not is_path or (key == "data.rival" and not glob.glob(path)):
                return text
        elif key not in _PATH_KEYS:
            return text
        is_pattern = key.startswith("data.") and re.search(r"[*?[]", text) and not os.path.exists(path)
        return os.path.join(glob.escape(folder), os.path.expanduser(text)) if is_pattern else path

    def _count(self) -> None:
        self.nodes_read += 1
        if self.nodes_read > _MOST_NODES:
            raise KoopcastError(f"job={self.file} is past the limit of {_MOST_NODES:,} values.")
