"""The axes of a factorization's figure fit what they show."""

import numpy as np
import pytest
import xarray as xr

import streamsketch as ss


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def drawn_aspects(data):
    """Each map's height over its width, as it is laid out."""
    figure = ss.factorize(data, 2, feature_dims=2).plot()
    figure.draw_without_rendering()
    boxes = [axes.get_window_extent() for axes in figure.axes if axes.get_title()]
    return [box.height / box.width for box in boxes]


@pytest.mark.parametrize("rank", [1, 60])
def test_the_bars_fill_their_axis_on_a_flat_spectrum(rank):
    result = ss.factorize(normal(400, 100), rank)
    shares = result.plot().axes[1]
    assert [bar.get_height() for bar in shares.patches] == list(result.explained_variance_ratio)
    assert 0.9 < result.explained_variance_ratio[0] / shares.get_ylim()[1] < 1


@pytest.mark.parametrize(("height", "width"), [(8, 8), (6, 12), (4, 60), (60, 4)])
def test_maps_keep_their_shape(height, width):
    assert drawn_aspects(normal(5, height, width)) == pytest.approx([height / width] * 2, rel=0.01)


def test_a_map_of_one_row_can_be_seen():
    assert drawn_aspects(normal(5, 1, 200)) == pytest.approx([1 / 25] * 2, rel=0.01)


@pytest.mark.parametrize(("step", "aspect"), [(2, 0.4), (-2, 0.4), (100, 0.5)])
def test_coordinates_give_the_shape_if_they_seem_to_share_a_unit(step, aspect):
    places = {"y": step * np.arange(6), "x": 2.5 * np.arange(12)}
    field = xr.DataArray(normal(5, 6, 12), dims=["time", "y", "x"], coords=places)
    assert drawn_aspects(field) == pytest.approx([aspect] * 2, rel=0.01)
