"""Stores a decision's JSON with one control character in place of each phrase that it repeats.

JSON has none of these characters, so replacing them in the opposite order gives back every byte,
in plain SQL. A phrase that does not occur only saves nothing. The list is a part of the format.
"""

import re

#: `<name>` is that column of the same row. SQLite's parser takes little more nesting than this.
_PHRASES = (
    '{"action": "<action>", "reason": "<reason>", "detail": "',
    ', "needs_attention": false, "study_uid": "<study_uid>", "series_uid": "<series_uid>", '
    '"source_uid": "<source_uid>", "',
    'result_uid": "<result_uid>", "transfer_syntax": "1.2.840.10008.1.2.',
    '", "policy": "<policy>", "',
    'model": "<model>", "',
    '", "bytes_in": ',
    ', "bytes_out": ',
    'codec": "jpeg2000", "pixel_bytes": ',
    ', "ratio": ',
    ', "setting": ',
    ', "encoding": {"block_size": 64, "levels": 5, "tissue_strength": 1.0}',
    ', "verdict": "does_not_compromise", "posterior": 1.0, "windows": {"brain": {"visible": ',
    ', "metrics": {"gmw_gdsim": 0.',
    ', "epm": 0.',
    ', "mssim": 0.',
    '}, "posterior": {"compromises": ',
    ', "inconclusive": ',
    ', "does_not_compromise": 1.0}}, "bone": {"visible": ',
    ', "does_not_compromise": 1.0}}}, "max_error": ',
    ', "stopped_by": "floor:brain:gmw_gdsim"',
    ', "local_change": {"mean": ',
    ', "column": ',
    '}, "judge": "model", "reason_code": "accepted_by_model"',
)
QUOTED_COLUMNS = ", ".join(re.findall("<(.*?)>", "".join(_PHRASES)))
#: JSON may have a tab or a line break between its values.
_MARKS = [code for code in range(1, 32) if not chr(code).isspace() or code > 13]


def _pairs(row: str = "") -> list[tuple[str, str]]:
    """Each phrase and its mark, as SQL."""
    phrases = (e.replace(">", ", '') || '").replace("<", f"' || ifnull({row}") for e in _PHRASES)
    return [(f"'{each}'", f"char({mark})") for each, mark in zip(phrases, _MARKS, strict=False)]


def shortened(sql: str) -> str:
    for phrase, mark in _pairs():
        sql = f"replace({sql}, {phrase}, {mark})"
    return sql


def whole(sql: str, row: str = "") -> str:
    for phrase, mark in reversed(_pairs(row)):
        sql = f"replace({sql}, {mark}, {phrase})"
    return sql


#: Run it once the row's other columns are set.
STORE = f"UPDATE instances SET short_decision = {shortened('?1')} WHERE id = ?2"
