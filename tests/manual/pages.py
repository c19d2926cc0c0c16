"""The pages of the manual, read as the steps that a reader would take, and as links."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_SPAN = re.compile(r"`([^`]+)`")
_COMMAND = re.compile(r"([A-Z_]+=\S* +)*(diffura|python|make|pip) \S")


class Step(NamedTuple):
    kind: str  # shell, python, file (named by its first line), or shown (a command in plain text)
    text: str
    line: int


def name_of(page: Path) -> str:
    return page.relative_to(ROOT).as_posix()


def steps(text: str) -> list[Step]:
    """Fenced blocks and inline commands, in the order of the page."""
    found = []
    for span in _SPAN.finditer(prose(text)):
        command = " ".join(span[1].split()).replace(r"\|", "|")
        if _COMMAND.match(command):
            found.append(Step("shell", command, _line(text, span.start())))
    for fence in _FENCE.finditer(text):
        indent, language, body = fence.groups()
        body, line = re.sub(rf"(?m)^{indent}", "", body), _line(text, fence.start(3))
        if language == "python":
            found.append(Step("python", body, line))
        elif language == "yaml" and re.match(r"# \S+\.yaml\n", body):
            found.append(Step("file", body, line))
        elif language in ("sh", "bash") or _COMMAND.match(body):
            kind = "shown" if language == "text" else "shell"
            found += [Step(kind, command, line + offset) for offset, command in _commands(body)]
    return sorted(found, key=lambda step: step.line)


def take(step: Step, page: Path, names: dict[str, object]) -> None:
    """Write a file, or run a Python block among the page's earlier `names`, in this folder."""
    if step.kind == "file":
        path = Path(step.text.split()[1])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(step.text, encoding="utf-8")
    else:
        exec(compile("\n" * (step.line - 1) + step.text, page, "exec"), names)


def prose(text: str) -> str:
    """The page with its fenced blocks blanked."""
    return _FENCE.sub(lambda fence: re.sub(r"[^\n]", " ", fence[0]), text)


def links(text: str) -> list[str]:
    """The targets of the links and pictures that are not on the web."""
    found = re.findall(
        r'\]\(([^)\s]+)[^)]*\)|<(?:img|a) [^>]*?(?:src|href)="([^"]+)"', _words(text)
    )
    return [target for target in map("".join, found) if "://" not in target]


def anchors(text: str) -> set[str]:
    """The anchors that GitHub gives to the headings."""
    found: set[str] = set()
    for heading in re.findall(r"(?m)^#+ +(.+?) *$", prose(text)):
        plain = re.sub(r"\]\([^)]*\)", "", heading).lower()
        anchor = stem = re.sub(r"[^\w -]", "", plain).replace(" ", "-")
        repeats = 0
        while anchor in found:
            repeats += 1
            anchor = f"{stem}-{repeats}"
        found.add(anchor)
    return found


def unquoted(command: str) -> str:
    """What the shell expands: the command without its quoted parts and comments."""
    return re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*"|(?<!\S)#[^\n]*""", "", command, flags=re.DOTALL)


def _words(text: str) -> str:
    return _SPAN.sub("", prose(text))


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _commands(block: str) -> Iterator[tuple[int, str]]:
    """Each command and its line. It goes on past a backslash, or in a quote, loop or document."""
    pending: list[str] = []
    for index, line in enumerate(block.splitlines()):
        pending.append(line)
        command = "\n".join(pending)
        bare = unquoted(command)
        if document := re.search(r"<<-? *'?(\w+)", pending[0]):
            whole = line == document[1]
        else:
            loops = len(re.findall(r"(?m)(?:^|;) *do\b", bare))
            whole = not re.search(r"""['"]|\\$""", bare) and loops == len(
                re.findall(r"\bdone\b", bare)
            )
        if whole:
            if bare.strip():
                yield index + 1 - len(pending), command
            pending = []
    if pending:  # the shell will say what is wrong with it
        yield len(block.splitlines()) - len(pending), "\n".join(pending)
