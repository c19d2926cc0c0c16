"""The reference results that ship with the package: one JSON file an experiment, in `stored/`."""

import difflib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from diffura import conventions
from diffura.analysis.table import Row, Table
from diffura.errors import DiffuraError, require, require_choice
from diffura.evaluation.tally import Tally
from diffura.io.atomic import write_atomically

if TYPE_CHECKING:
    import pandas

VERSION = 1
FOLDER = Path(__file__).with_name("stored")


@dataclass(frozen=True)
class StoredFigure:
    """What one experiment gave. `docs/evaluation.md` describes the fields."""

    experiment: str
    command: str
    diffura: str
    task: str
    seed: int
    seconds: float
    settings: str  #: a hash of all that the experiment's results depend on
    plot: dict[str, Any]
    links: list[dict[str, Any]] = field(default_factory=list)  #: the columns that points share
    points: list[dict[str, Any]] = field(default_factory=list)
    crossings: list[dict[str, Any]] = field(default_factory=list)
    paired: list[dict[str, Any]] = field(default_factory=list)
    analyses: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def load(cls, experiment: str) -> Self:
        """The stored figure of this experiment."""
        known = stored_names()
        if experiment not in known:
            near = [name for name in known if experiment and name.startswith(experiment)]
            near = near or difflib.get_close_matches(experiment, known, n=4)
            hint = f"did you mean {', '.join(near)}?" if near else f"there are {', '.join(known)}"
            raise DiffuraError(f"no results of '{experiment}' are stored; {hint}")
        path = FOLDER / f"{experiment}.json"
        try:
            record = json.loads(path.read_bytes())
            if (version := int(record.pop("version"))) <= VERSION:
                return cls(**record)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DiffuraError(f"{path} is damaged; install diffura again") from error
        raise DiffuraError(f"{path} has format version {version}; upgrade diffura to read it")

    def save(self) -> Path:
        """Write the file, with a line for each entry of a list, so that changes read well."""
        parts = []
        for key, value in ({"version": VERSION} | asdict(self)).items():
            if not isinstance(value, list):
                parts.append(f'"{key}": {_compact(value)}')
            elif value:
                parts.append(f'"{key}": [\n' + ",\n".join(map(_compact, value)) + "\n]")
        path = FOLDER / f"{self.experiment}.json"
        write_atomically(path, ("{\n" + ",\n".join(parts) + "\n}\n").encode())
        return path

    def row(self, point: dict[str, Any]) -> Row:
        """One of `points`, with the columns of `results.csv`."""
        link = self.links[point["link"]]
        tally = Tally.from_sums(point["frames"], point["sums"])
        tally.seconds, tally.stopped = point["seconds"], point["stopped"]
        row = {"scheme": link["scheme"], "receiver": link["receiver"]}
        row |= {key: point[key] for key in ("users", "ebn0_db")} | tally.row() | link
        del row["failed_frames"]
        snr_db = conventions.snr_db(point["ebn0_db"], link["message_bits"], link["channel_uses"])
        return row | {"snr_db": snr_db, "key": point["key"]}

    def tables(self) -> list[tuple[str, Table]]:
        """Each table, under the name that its task gives it. The first name is the main one."""
        tables = [(each["name"], Table.from_plain(each["table"])) for each in self.analyses]
        named: dict[str, list[Any]] = {
            "required_ebn0": self.crossings,
            "results": [self.row(point) for point in self.points],
            "paired": self.paired,
        }
        return tables + [(name, Table("", rows)) for name, rows in named.items() if rows]


def _compact(value: Any) -> str:
    def rounded(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: rounded(each) for key, each in node.items()}
        if isinstance(node, list | tuple):
            return [rounded(each) for each in node]
        return float(f"{node:.8g}") if isinstance(node, float) else node

    return json.dumps(rounded(value), separators=(",", ":"))


def stored_names() -> list[str]:
    """The experiments whose results ship with the package."""
    return sorted(path.stem for path in FOLDER.glob("[!.]*.json"))


def stored_table(experiment: str, table: str | None = None) -> "pandas.DataFrame":
    """The shipped results of an experiment, as `diffura.run_table` would give them after a run.

    Its `attrs` hold "command", "diffura", "seed", "seconds", and the names that `table` takes.
    """
    import pandas

    require(isinstance(experiment, str), f"an experiment's name is text, not {experiment!r}")
    figure = StoredFigure.load(experiment)
    tables = figure.tables()
    names = list(dict.fromkeys(name for name, _ in tables))
    wanted = names if figure.analyses else names[:1]
    if table is not None:
        wanted = [require_choice("table", table, names)]
    chosen = [(name, each) for name, each in tables if name in wanted]
    rows = [{"table": name, "title": t.title} | row for name, t in chosen for row in t.rows]
    frame = pandas.DataFrame(chosen[0][1].rows if len(chosen) == 1 else rows)
    about = {key: getattr(figure, key) for key in ("command", "diffura", "seed", "seconds")}
    frame.attrs.update(about, tables=names)
    return frame
