from napari_iclass.plugin.reader import read_stacks
from tests.io import stack_forms as forms


def test_the_reader_gives_a_layer_for_each_recording(tmp_path, private_settings):
    movie = forms.random_frames((12, 2, 18, 22))
    path = forms.hdf5(tmp_path / "a.h5", dark=movie[:6, 0], movie=movie)
    for dropped in (path, tmp_path):
        assert [data.shape for data, *_ in read_stacks(str(dropped))] == [(6, 18, 22), movie.shape]
