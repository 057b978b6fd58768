"""A policy, node settings and a study design that each use every released key."""

_WINDOW = {"name": "soft", "center": 40, "width": 80, "judged_as": "brain"}
_GUARDS = {
    "min_posterior": 0.96,
    "max_error": 20,
    "max_ratio": 8,
    "min_saving": 0.2,
    "metrics": [{"metric": "psnr", "window": "soft", "min": 30, "max": 90}],
}
_CHOICES = {
    "action": "lossy",
    "codec": "htj2k",
    "lossless_codec": "jpeg-ls",
    "model": "bundled",
    "windows": [_WINDOW],
    "guards": _GUARDS,
}
_MATCH = {
    "modality": "CT",
    "body_part": "head",
    "sop_class": "CT Image Storage",
    "sender": ["CT_ER"],
    "min_slice_thickness": 1,
    "max_slice_thickness": 5,
    "min_age_days": 1,
    "max_age_days": 90,
}
_TLS = {"certificate": "node.crt", "key": "node.key", "ca": "ca.crt"}

POLICY = _CHOICES | {
    "version": 1,
    "name": "every key",
    "assume_body_part": "head",
    "uid": "keep",
    "effort": "max",
    "tissue_aware": False,
    "encoding": {"tissue_strength": 0.5, "levels": 4, "block_size": 32},
    "rules": [_CHOICES | {"name": "a rule", "match": _MATCH}],
}
#: Only `daic status` reads these, so nothing listens or connects.
NODE = {
    "version": 1,
    "archive": "archive",
    "host": "127.0.0.1",
    "port": 11112,
    "ae_title": "DAIC",
    "forward": "PACS@127.0.0.1:11113",
    "http_host": "127.0.0.1",
    "http_port": 8080,
    "policy": "cautious",
    "shadow": True,
    "jobs": 1,
    "settle": 5,
    "keep_days": 7,
    "drain_seconds": 10,
    "longest_retry_seconds": 20,
    "access": {"titles": ["CT1"], "addresses": ["127.0.0.0/8"]},
    "limits": {"associations": 4, "object_mb": 10, "idle_seconds": 30, "min_free_mb": 1},
    "tls": _TLS,
    "forward_tls": _TLS,
}
DESIGN = {
    "version": 1,
    "modality": "CT",
    "body_part": "head",
    "windows": [_WINDOW | {"criteria": ["Ventricles"]}],
    "slices": 1,
    "codecs": ["jpeg2000"],
    "levels": [1],
    "repeats": 0.5,
    "readers": 1,
    "break_minutes": 20,
}
