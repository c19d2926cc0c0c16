from matplotlib.figure import Figure

from diffura.analysis import Table
from diffura.evaluation.plots import draw


def test_many_curves_stay_apart_and_no_point_is_lost(tmp_path, monkeypatch):
    labels = [f"decoder {order}, d = {degree}" for order in (3, 2, 1, 0) for degree in (2, 3, 4)]
    rows = [
        {"curve": label, "users": users, "pupe": pupe, "pupe_low": 0, "pupe_high": 0.3}
        for label in labels
        for users, pupe in ((1, 0), (2, 0.1))
    ]
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    draw(tmp_path / "plot", [Table("", rows, "users", ("pupe",), "curve", log_y=True)])
    (axes,), (legend,) = figures[0].axes, figures[0].legends
    assert [text.get_text() for text in legend.get_texts()] == labels
    lines = [line for line in axes.lines if list(line.get_xdata()) == [1, 2]]
    looks = {(line.get_color(), str(line._unscaled_dash_pattern)) for line in lines}
    zeros = {line.get_ydata()[0] for line in lines}
    assert len(looks) == len(zeros) == len(labels)
    assert axes.get_ylim()[0] < min(zeros) < max(zeros) < 0.1
