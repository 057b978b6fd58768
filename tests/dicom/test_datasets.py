"""Data sets that did not come straight from a file, and results that leave their process."""

import gc
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest
from pydicom import Dataset, uid

import daic
from daic.errors import ImageError
from tests.support.images import ct, head, item, read, to_bytes

LOSSLESS = daic.Policy.load("lossless")
NAME = "Иванов^Пётр"


def small(seed=0, **attributes):
    return ct(head(seed, (48, 48)), **attributes)


def compressed():
    return daic.recompress(small(), LOSSLESS.replace(lossless_codec="jpeg-ls")).dataset


def test_compressed_pixels_with_no_syntax_name_the_cause():
    bare = compressed()
    del bare.file_meta
    for dataset in (bare, Dataset.from_json(compressed().to_json())):
        with pytest.raises(ImageError, match=r"file_meta\.TransferSyntaxUID"):
            daic.recompress(dataset)


@pytest.mark.parametrize("make", [small, compressed])
def test_json_with_file_meta_among_its_elements(make):
    source = make()
    dataset = Dataset.from_json(source.file_meta.to_json_dict() | source.to_json_dict())
    result = daic.recompress(dataset, LOSSLESS)
    assert result.dataset.file_meta.TransferSyntaxUID == uid.JPEG2000Lossless
    assert (result.dataset.pixel_array == small().pixel_array).all()
    assert "TransferSyntaxUID" in dataset and "TransferSyntaxUID" not in result.dataset


@pytest.mark.parametrize("declared", [None, "ISO_IR 100", "ISO_IR 144", "ISO_IR 192"])
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_text_survives_whatever_character_set_is_declared(declared, from_file, nested):
    dataset = small(SpecificCharacterSet=declared)
    dataset = read(to_bytes(dataset)) if from_file else dataset
    names = {"PatientName": NAME, "OtherPatientNames": [NAME, "B"], "StudyDescription": "Голова"}
    dataset.update({"RequestAttributesSequence": [item(**names)]} if nested else names)
    result = read(to_bytes(daic.recompress(dataset, LOSSLESS).dataset))
    holder = result.RequestAttributesSequence[0] if nested else result
    assert {key: holder.get(key) for key in names} == names
    assert result.SpecificCharacterSet == (declared if declared == "ISO_IR 144" else "ISO_IR 192")
    assert dataset.get("SpecificCharacterSet") == declared


def test_bytes_of_an_undeclared_character_set_stay_as_they_are():
    name = NAME.encode("cp1251")
    dataset = read(to_bytes(small(SpecificCharacterSet=None, PatientName=name)))
    assert dataset.PatientName  # Now pydicom has decoded it, as Latin-1.
    result = daic.recompress(dataset, LOSSLESS).dataset
    assert name in to_bytes(result) and "SpecificCharacterSet" not in result


def test_a_copy_of_results_outlives_them():
    results = daic.recompress_series([small(0), small(1)], LOSSLESS)
    expected, pickled, folder = list(results), pickle.dumps(results), results.folder
    del results
    gc.collect()
    assert not folder.exists()
    assert list(pickle.loads(pickled)) == pickle.loads(pickle.dumps(expected)) == expected


@pytest.mark.slow
def test_results_return_from_a_process_pool():
    sources = [small(0), small(1)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = pool.submit(daic.recompress_series, sources, LOSSLESS).result()
    for result, source in zip(results, sources, strict=True):
        assert (result.dataset.pixel_array == source.pixel_array).all()
