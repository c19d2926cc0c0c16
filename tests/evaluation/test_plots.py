import pytest
from matplotlib.figure import Figure

from diffura.analysis import Table
from diffura.errors import DiffuraWarning
from diffura.evaluation.pictures import PlotSettings, plot_results
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import reporting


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


def test_counts_without_a_later_metric_still_plot_the_others(tmp_path):
    rows = [{"users": 2, "ebn0_db": 0.0, "nmse_db": -9.0}]
    settings = PlotSettings("users", ("nmse_sent_db", "nmse_db"), references=False, stored=())
    with pytest.warns(DiffuraWarning, match="no nmse_sent_db"), reporting():
        assert plot_results(tmp_path / "old", rows, settings).exists()
