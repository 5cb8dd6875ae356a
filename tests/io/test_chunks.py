"""Lazy arrays are read chunk by chunk, not graph by graph."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
import tifffile

from napari_iclass import Settings, open_stack, reconstruct
from napari_iclass.backends.threads import in_threads
from napari_iclass.io import chunks
from tests.scenes import recorded


def counted(frames, sizes):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    return da.from_array(frames, sizes).map_blocks(read, meta=frames[:0]), reads


@pytest.mark.parametrize("sizes", [(1, -1, -1), (7, -1, -1), (-1, 50, 64), (16, 128, 33)], ids=str)
@pytest.mark.parametrize("block_bytes", [1, 2**20])
def test_a_pass_reads_each_chunk_once_in_any_number_of_threads(sizes, block_bytes, monkeypatch):
    monkeypatch.setattr(chunks, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(chunks, "thread_count", lambda shape: 4)
    frames = np.random.default_rng(0).integers(0, 999, (60, 128, 128), "u2")
    array, reads = counted(frames, sizes)
    reader = chunks.readable(array, frames.nbytes - (sizes[0] > 0))
    threads = in_threads(lambda share: [np.array_equal(reader[i], frames[i]) for i in share], range(60), 4)
    assert np.all(threads)
    assert (len(reads), max(reads.values())) == (array.npartitions, 1)


def test_a_chunk_too_large_for_the_memory_is_read_in_parts():
    frames = np.arange(40 * 8 * 8.0).reshape(40, 8, 8)
    reader = chunks.readable(da.from_array(frames, -1), 10 * frames[0].nbytes)
    assert reader.block_bytes == 10 * frames[0].nbytes
    np.testing.assert_array_equal([reader[index] for index in range(40)], frames)


@pytest.mark.parametrize(
    ("side", "compression", "kept"), [(256, None, False), (256, "zlib", True), (32, None, True)]
)
def test_a_file_is_kept_only_if_reading_it_again_would_cost_more(side, compression, kept, tmp_path):
    frames = np.random.default_rng(0).integers(0, 999, (6, side, side), "u2")
    tifffile.imwrite(tmp_path / "a.tif", frames, compression=compression)
    reader = chunks.readable(open_stack(tmp_path / "a.tif").frames, 10**8)
    assert reader.kept_bytes == kept * frames.nbytes
    np.testing.assert_array_equal([reader[index] for index in range(6)], frames)


def test_a_derived_array_gives_the_result_of_its_pixels():
    frames, settings = recorded().frames, Settings(iterations=3, frame_range=(2, 19))
    lazy = da.stack([da.from_array(frame[::-1], 40) for frame in frames])[:, ::-1] + 0
    np.testing.assert_array_equal(reconstruct(lazy, settings).image(), reconstruct(frames, settings).image())
