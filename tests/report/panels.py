"""A check that the tests of every kind of game share."""

import io

from matplotlib.figure import Figure

from lightning_mfg.report.catalogue import TRAINING
from lightning_mfg.report.selection import entries_of, scene_of


def assert_each_fits_in_one_axes(solution):
    """Each figure goes into the Axes that it is given, and leaves its neighbour alone."""
    scene = scene_of([solution])
    names = [x.name for x in entries_of(scene) if x.paint and x.section != TRAINING and not x.lacks(scene)]
    for name in [None, *names]:
        figure = Figure(dpi=20)
        given, other = figure.subplots(1, 2)
        before = other.get_position().bounds, other.get_children(), other.get_xlim()
        assert solution.plot(name, ax=given) is figure
        assert given.has_data() and given.get_xlabel() and given.get_ylabel(), name
        assert (other.get_position().bounds, other.get_children(), other.get_xlim()) == before
        assert not figure.legends and figure.dpi == 20
    figure.savefig(io.BytesIO())
