"""Reading YAML with PyYAML's safe loader, within limits."""

from typing import Any

import yaml

from ndmapf_env.checks import InputError
from ndmapf_env.files.storage import FilePath, read_text
from ndmapf_env.garbage_collection import collector_paused

MAX_BYTES = 8 << 20
MAX_VALUES = 2_000_000  # An alias counts as all that it stands for.
MAX_DEPTH = 32

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # The compiled one is ten times as fast.
_MERGE = "tag:yaml.org,2002:merge"


class _Loader(_SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """PyYAML would silently keep the last of two equal keys."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _MERGE:
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"the key {key.value!r} is given twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _check_size(text: str, path: FilePath) -> None:
    """Check a file's size with its aliases expanded.

    It counts the parser's events, because a few lines of aliases can stand for billions of values.
    """
    values = 0
    sizes = dict[str, int]()
    enclosing: list[tuple[str | None, int]] = []  # each open collection's anchor, and the count at its start
    for event in yaml.parse(text, _SafeLoader):
        fault = None
        if isinstance(event, yaml.ScalarEvent):
            values += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            enclosing.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = enclosing.pop()
            if anchor is not None:
                sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            values += sizes.get(str(event.anchor), 1)
            if any(anchor == event.anchor for anchor, _ in enclosing):
                fault = f"the alias *{event.anchor} is inside what it stands for"
        if values > MAX_VALUES:
            fault = f"with its aliases written out, the file is past the limit of {MAX_VALUES:,} values"
        if len(enclosing) > MAX_DEPTH:
            fault = f"the nesting is past the limit of {MAX_DEPTH} levels"
        if fault:
            raise InputError(f"{path}, line {event.start_mark.line + 1}: {fault}.")


def read_yaml(path: FilePath) -> Any:
    text = read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    try:
        _check_size(text, path)
        with collector_paused():
            return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: not valid YAML: {error.problem}. Indent with spaces, not tabs."
        ) from None
    except InputError:
        raise
    except (
        yaml.YAMLError,
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
    ) as error:  # from tagged values
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())[:200]}.") from None
