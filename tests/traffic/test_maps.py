import numpy as np
import pytest
from matplotlib.figure import Figure

from nmjax.traffic import Network, plot_congestion


def roads(coordinates):
    names = ["$x^$", "Mill", "Quay"]
    points = dict(zip(names, coordinates, strict=False))
    return Network(
        names, ["Mill", "$x^$", "Mill"], capacity=100, free_flow_time=1, coordinates=points or None
    )


def test_colour_is_congestion_width_is_flow_and_names_are_plain(tmp_path):
    ax = plot_congestion(
        roads([(0, 0), (500, 0), (0, 500)]), [150, 20, 50], tmp_path / "map.png", title="$a_$"
    )
    [lines] = ax.collections
    assert lines.get_array().tolist() == [0.2, 0.5, 1.5]
    assert np.all(np.diff(lines.get_linewidths()) > 0)
    westward, _, eastward = lines.get_segments()
    assert eastward[0, 1] < 0 < westward[0, 1]  # Each direction keeps to its right.
    assert {text.get_text() for text in ax.texts} == {"", "$x^$", "Mill", "Quay"}
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_degrees_are_drawn_to_scale_and_unplaced_nodes_are_named():
    with pytest.warns(UserWarning, match="no coordinates: 'Quay'"):
        ax = plot_congestion(roads([(10, 60), (11, 60)]), [0, 0, 0], ax=Figure().add_subplot())
    assert ax.get_aspect() == pytest.approx(2)
    assert len(ax.collections[0].get_segments()) == 2


def test_what_cannot_be_drawn_is_refused(tmp_path):
    with pytest.raises(ValueError, match="needs coordinates"):
        plot_congestion(roads([]), [0, 0, 0])
    with pytest.raises(ValueError, match=r"ends in \.png"):
        plot_congestion(roads([(0, 0)]), [0, 0, 0], tmp_path / "map.doc")
