"""The rules that can stop a search or refuse an image, in words for a page."""

_PLAIN = {
    "max_error": "the limit on any one pixel's error",
    "max_local_change": "the limit on the change in any 5 mm of soft tissue",
    "max_ratio": "the cap on the ratio",
    "min_saving": "the least saving over lossless",
    "no_verdict": "the need for enough of it to be visible in a window",
    "value_range": "the range of values that may be stored",
    "codec_limit": "the codec's strongest setting",
    "detectability": "the share of their detectability that faint lesions must keep in each region",
    "worst_site": "the limit on the error at any one site, in units of the noise",
    "lost_signal": "the limit on contrast lost over the whole body",
    "local_bias": "the limit on a local shift of values, in units of the noise",
    "no_noise": "the rule that what has no noise, such as text, may lose nothing",
    "out_of_scope": "the judge's scope",
}


def in_words(constraint: str | None) -> str:
    kind, _, rest = (constraint or "").partition(":")
    window, _, metric = rest.rpartition(":")
    if kind == "posterior":
        return f"the model's confidence in the {rest} window"
    if kind == "floor":
        return f"the worst {metric} that the model allows in the {window} window"
    if kind == "guard":
        return f"the policy's limit on {metric} in the {window} window"
    return _PLAIN.get(kind, kind)
