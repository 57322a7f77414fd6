"""The writers' files, read back with the ismrmrd package."""

import tracemalloc
from contextlib import closing

import ismrmrd
import numpy as np
import pytest

from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.formats.results.writer import result_writer


def image(values, series, index=0):
    head = ismrmrd.ImageHeader(image_series_index=series, image_index=index)
    return ismrmrd.Image(head, meta=ismrmrd.Meta(name=f"é <{index}>"), data=values)


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4", "f8", "c8", "c16"])
def test_interleaved_series_come_back_in_order(tmp_path, dtype):
    values = np.arange(24).reshape(1, 2, 3, 4) * (1 + 2j if "c" in dtype else 1)
    images = [image((values + index).astype(dtype), index % 2, index) for index in range(300)]
    path = tmp_path / "out.h5"
    with result_writer(path, b"<header/>") as append:
        for written in images:
            append(written)
    with closing(ismrmrd.Dataset(str(path), create_if_needed=False)) as file:
        assert file.read_xml_header() == b"<header/>" and file.number_of_images("image_1") == 150
        for index in (0, 1, 127, 128, 299):
            stored = file.read_image(f"image_{index % 2}", index // 2)
            assert (stored.image_index, stored.meta) == (index, images[index].meta)
            assert stored.data.dtype == dtype and np.array_equal(stored.data, images[index].data)


def test_images_do_not_pile_up_in_memory(tmp_path):
    tracemalloc.start()
    try:
        with result_writer(tmp_path / "out.h5", b"") as append:
            for _ in range(40):
                append(image(np.ones((1, 4, 256, 256), np.float32), 1))
        _, peak_bytes = tracemalloc.get_traced_memory()
        assert peak_bytes < 16 * 2**20
    finally:
        tracemalloc.stop()


def test_lines_and_waveforms_come_back(tmp_path):
    data = (np.arange(12).reshape(3, 4) * (1 + 2j)).astype(np.complex64)
    line = ismrmrd.Acquisition.from_array(data, np.ones((4, 2), np.float32), scan_counter=7)
    waveform = ismrmrd.Waveform.from_array(np.arange(6, dtype="u4").reshape(2, 3), time_stamp=9)
    path = tmp_path / "raw.h5"
    with scan_writer(path, b"<header/>") as append:
        for message in (line, waveform, line):
            append(message)
    with closing(ismrmrd.Dataset(str(path), create_if_needed=False)) as file:
        assert file.number_of_acquisitions() == 2 and file.read_acquisition(1) == line
        stored = file.read_waveform(0)
        assert stored.time_stamp == 9 and np.array_equal(stored.data, waveform.data)
