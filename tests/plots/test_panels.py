from islandpf.plots.panels import Panel, Track, draw


def test_logarithmic_axes_are_numbered_plainly(tmp_path):
    panel = Panel("error", [Track([400, 6000], [0.04, 0.6], "")], logarithmic="xy")
    (axes,) = draw("", [panel], tmp_path / "plot.png").axes
    assert {"500", "1,000", "5,000"} <= {label.get_text() for label in axes.get_xticklabels(which="both")}
    assert {"0.05", "0.1", "0.5"} <= {label.get_text() for label in axes.get_yticklabels(which="both")}
