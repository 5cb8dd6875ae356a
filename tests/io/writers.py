"""The writers of acquisition programs. Each gives a function that returns once its frame is on the disk."""

import itertools
import time
from contextlib import contextmanager

import ndstorage
import ome_writers


@contextmanager
def ome_writer(path, shape, times, pair=None):
    """pymmcore-plus's. `times` are planned, and `pair` is "channel" or "position" if two alternate."""
    axis = ome_writers.Dimension
    axes = [axis(name="t", count=times, type="time")]
    axes += [axis(name=pair[0], coords=["a", "b"], type=pair)] if pair else []
    for name, side in zip("yx", shape, strict=True):
        axes.append(axis(name=name, count=side, type="space", scale=0.5, unit="micrometer"))
    settings = ome_writers.AcquisitionSettings(root_path=str(path), dimensions=axes, dtype="uint16")
    with ome_writers.create_stream(settings) as stream:
        files, counter = stream._backend._position_managers.values(), itertools.count(1)

        def append(frame):
            stream.append(frame)
            count = next(counter)
            while sum(file.thread.frames_written for file in files) < count:  # it writes in threads
                time.sleep(0.001)
            for file in files:
                file.writer.filehandle.flush()

        yield append


@contextmanager
def ndtiff_writer(path, shape, channels=("GFP",), named=True):
    """Pycro-Manager's, whose index stays in a buffer. Each page's record has its axes if they are `named`."""
    dataset = ndstorage.NDTiffDataset(str(path), summary_metadata={"Height": shape[0]}, writable=True)
    places = ({"time": t, "channel": channel} for t in itertools.count() for channel in channels)

    def append(frame):
        dataset.put_image(place := next(places), frame, {"Axes": place} if named else {"Exposure": 10})

    try:
        yield append
    finally:
        reader = dataset.current_writer.reader
        dataset.finish()
        dataset.close()
        reader.close()
