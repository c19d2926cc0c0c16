import json
import re

import pytest

from tests.manual.pages import PAGES, ROOT, Step, anchors, links, name_of, steps, take, unquoted

TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
STEPS = {page: steps(text) for page, text in TEXTS.items()}
WITH_PYTHON = [page for page in PAGES if any(step.kind == "python" for step in STEPS[page])]

SAMPLE = """\
# The `task=x` key: Eb/N0

Run `diffura scheme=a
users=2`, not `users=3`; see [this](a.md#b), `[y](z)` and <img src="c.png">.

```sh
# it's a comment
diffura one \\
  two   # it's another
python -c "print(1)
print(2)"
for k in 1 2; do
  diffura users=$k
done
```

```text
diffura three
```

```python
# Not a heading
x = y[0](1)
```

## The task=x key: Eb/N0
"""


def test_a_page_is_read_as_a_reader_would():
    assert steps(SAMPLE) == [
        Step("shell", "diffura scheme=a users=2", 3),
        Step("shell", "diffura one \\\n  two   # it's another", 8),
        Step("shell", 'python -c "print(1)\nprint(2)"', 10),
        Step("shell", "for k in 1 2; do\n  diffura users=$k\ndone", 12),
        Step("shown", "diffura three", 18),
        Step("python", "# Not a heading\nx = y[0](1)\n", 22),
    ]
    assert links(SAMPLE) == ["a.md#b", "c.png"]
    assert anchors(SAMPLE) == {"the-taskx-key-ebn0", "the-taskx-key-ebn0-1"}


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("page", WITH_PYTHON, ids=name_of)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for step in STEPS[page]:
        if step.kind in ("python", "file"):
            take(step, page, names)


def test_links_anchors_and_pictures_exist():
    texts = dict(TEXTS)
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        texts[notebook] = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] != "code")
    broken = []
    for source, text in texts.items():
        for link in links(text):
            path, _, anchor = link.partition("#")
            target = (source.parent / path).resolve() if path else source
            if not target.exists() or (anchor and anchor not in anchors(texts.get(target, ""))):
                broken.append(f"{name_of(source)}: {link}")
    assert broken == []


def test_the_readme_leads_to_every_page_and_picture():
    reached, fresh = set(), {ROOT / "README.md"}
    while fresh:
        reached |= fresh
        targets = [(page, link) for page in fresh for link in links(TEXTS.get(page, ""))]
        fresh = {
            (page.parent / link.partition("#")[0]).resolve() for page, link in targets
        } - reached
    assert {
        *PAGES,
        *ROOT.glob("docs/figures/*"),
        *ROOT.glob("notebooks/*.ipynb"),
    } - reached == set()


def test_no_shell_takes_a_word_of_a_command_for_a_file_pattern():
    """zsh refuses `users=[1,2]`, and bash splits `{a,b}`."""
    bare = [
        f"{name_of(page)}:{step.line}"
        for page in PAGES
        for step in STEPS[page]
        if step.kind in ("shell", "shown") and re.search(r"=\S*[\[*{]", unquoted(step.text))
    ]
    assert bare == []
