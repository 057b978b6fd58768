import pytest

from daic_service.node.query.matching import IdentifierError, matcher


@pytest.mark.parametrize(
    ("keyword", "wanted", "matching", "others"),
    [
        ("PatientName", "müller^j*", ["MÜLLER^JAN", "Müller^J"], ["Muller^Jan", ""]),
        ("PatientName", "Yamada^Tarou", ["Yamada^Tarou^^=山田^太郎"], ["Yamada^Taro"]),
        ("PatientName", "%", ["%"], ["Smith"]),
        ("PatientName", "O'Neil_[a]?", ["o'neil_[a]x"], ["O'NeilX[a]x", "O'Neil_ax"]),
        ("PatientID", "ab1", ["ab1"], ["AB1", "ab12", ""]),
        ("StudyInstanceUID", "1.2\\1.3", ["1.2", "1.3"], ["1.23"]),
        ("StudyInstanceUID", "1.*", [], ["1.2"]),
        ("StudyDate", "20200101-20200131", ["20200101", "2020.01.31", ""], ["20200201"]),
        ("PatientBirthDate", "-19991231", ["19500101"], ["20000101", ""]),
        ("StudyTime", "09-1030", ["09", "103059.5", "10:15:00"], ["085959", "1031"]),
        ("StudyTime", "223000.000", ["2230", "223000.0"], ["223000.5", "222959"]),
        ("SeriesNumber", "2", ["02", "+2"], ["20", "", "x"]),
        ("ModalitiesInStudy", "MR\\PT", ["CT\\PT"], ["CT\\SR"]),
    ],
)
def test_matching(keyword, wanted, matching, others):
    test = matcher(keyword, wanted.split("\\"))
    assert [each for each in (*matching, *others) if test(each)] == matching


@pytest.mark.parametrize("wanted", ["2020", "-", "2020*", "20200101--"])
def test_a_malformed_range_is_refused(wanted):
    with pytest.raises(IdentifierError):
        matcher("StudyDate", [wanted])
