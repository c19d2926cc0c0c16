import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_takes_its_results_as_tables_and_stores_plain_output(path):
    text = path.read_text(encoding="utf-8")
    assert "\\u001b" not in text.lower()
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert not re.search(r"\bcsv\b|redirect_std|capture_output", code)
    assert not any(each["output_type"] == "error" for cell in cells for each in cell["outputs"])


def test_the_command_line_example_is_the_notebook_s_network():
    root = NOTEBOOKS[0].parent.parent
    example = (root / "examples/own_network.py").read_text(encoding="utf-8")
    cells = json.loads((root / "notebooks/own_network.ipynb").read_text(encoding="utf-8"))["cells"]
    assert any(example[example.index("class Net") :] in "".join(each["source"]) for each in cells)
