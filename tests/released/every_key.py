"""A policy, node settings and a study design that each use every released key.

Those called V2 have the keys of 21815a8, and the others those of 29f4bce.
"""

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

_MATCH_V2 = _MATCH | {
    "min_patient_age": 18,
    "max_patient_age": 120,
    "image_type": "axial",
    "priority": "routine",
    "description": "*head*",
    "protocol": "*routine*",
    "manufacturer": "*",
    "kernel": "h3*",
    "sequence": "*",
}
_CHOICES_V2 = _CHOICES | {
    "lossless_codec": ["jpeg-ls", "jpegxl-lossless"],
    "guards": _GUARDS | {"max_local_change": 2, "min_detectability": 0.98},
    "allow": ["perfusion"],
    "beyond_model": "noise",
}
POLICY_V2 = (POLICY | _CHOICES_V2) | {
    "uid": "derive",
    "series_uid": "derive",
    "protect_sources": True,
    "noise_caps": {"ct": 8, "head_ct": 5, "mr": 7, "radiograph": 10},
    "rules": [_CHOICES_V2 | {"name": "a rule", "match": _MATCH_V2}],
}
NODE_V2 = NODE | {
    "destinations": [
        {
            "name": "reading",
            "address": "READING@127.0.0.1:11114",
            "send": "original",
            "match": _MATCH_V2,
            "tls": _TLS,
            "commitment": True,
        },
        {
            "name": "long-term",
            "address": "orthanc+http://127.0.0.1:8042",
            "send": "result",
            "credentials": "login.txt",
            "withdraw": "orthanc+http://127.0.0.1:8042",
            "final_only": True,
        },
    ],
    "urgent": [_MATCH_V2],
    "commit_to": ["CT1@127.0.0.1:11115"],
    "log": "json",
    "packs": "packs",
    "review_hours": "22:00-06:00",
    "prune_days": 365,
    "prune_disk_percent": 80,
    "hold_after": 3,
}
DESIGN_V2 = DESIGN | {
    "task": "rate",
    "modality": "MR",
    "body_part": "chest",
    "sequence": "se t2",
    "windows": [_WINDOW | {"center": 500, "width": 1200, "criteria": ["Muscle"]}],
    "consent": "Scripted readers agree to anything.",
    "margin": 0.1,
    "lesion_mm": 6,
    "contrast": 4,
}
