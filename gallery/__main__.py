"""python -m gallery pack FOLDER... | draw [EXPERIMENT...] | replays"""

import argparse
import io
import sys
import warnings
from pathlib import Path

from PIL import Image

from diffura.errors import DiffuraError
from diffura.evaluation import stored_names
from diffura.evaluation.pictures import PlotSettings, plot_stored
from diffura.evaluation.underlay import Selection
from diffura.io.atomic import write_atomically
from gallery import replays
from gallery.packing import pack

PICTURES = Path(__file__).resolve().parent.parent / "docs" / "figures"


def draw(experiment: str) -> Path:
    """Draw a stored figure into the docs, with a palette: that takes a third of the space."""
    settings = PlotSettings(y=(), formats=("png",))
    path = plot_stored(PICTURES / experiment, Selection.named(experiment), settings)
    small = io.BytesIO()
    with Image.open(path) as image:
        few = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    few.save(small, "png", optimize=True)
    write_atomically(path, small.getvalue())
    return path


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m gallery")
    commands = parser.add_subparsers(dest="command", required=True)
    packing = commands.add_parser("pack", help="store and draw finished runs; simulates nothing")
    packing.add_argument("folders", nargs="+", type=Path, help="each named after its experiment")
    packing.add_argument("--experiment", help="the experiment, if the folder has another name")
    drawing = commands.add_parser("draw", help="draw stored figures again")
    drawing.add_argument("experiments", nargs="*", help="by default all")
    commands.add_parser("replays", help="store anew the frames that the tests decode again")
    return parser


def main() -> None:
    """Run the command line."""
    given = _parser().parse_args()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        if given.command == "pack":
            for folder in given.folders:
                figure = pack(given.experiment or folder.resolve().name, folder)
                print(f"{figure.save()}: {figure.seconds:.0f} CPU s", draw(figure.experiment))
        elif given.command == "replays":
            print(replays.renew())
        else:
            for experiment in given.experiments or stored_names():
                print(draw(experiment))
    except DiffuraError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
