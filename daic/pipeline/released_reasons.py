"""Gives codes to the records of releases that stored only a sentence.

The table describes what is already on sites' disks, so it does not follow `daic.reasons`: a new
reason is not added, and no sentence is edited. A sentence with a variable part is listed in each
form that it could take.
"""

from daic.reasons import ReasonCode

_RELEASED = (
    ("the model accepts it and every guard holds", "accepted_by_model"),
    ("against its own noise, a faint lesion is calculated to stay detectable", "accepted_by_noise"),
    (
        "its pixels are exact, and it is marked and renamed with its lossy series",
        "exact_in_lossy_series",
    ),
    ("the policy asks for lossless", "policy_lossless"),
    ("the policy asks to leave it as it is", "policy_unchanged"),
    ("another object, such as a key image or a report, refers to it", "referenced"),
    ("another object, such as a key image or a report, refers to its series", "series_referenced"),
    ("another image of its series must keep its UID, and a series stays whole", "series_held"),
    (
        "its series is already stored without loss, and a series stays whole",
        "series_already_lossless",
    ),
    ("it is already lossy", "already_lossy"),
    ("it is daic's exact copy of an image in a lossy series", "already_exact_copy"),
    ("mammography is never made lossy", "mammography"),
    ("segmentations are never made lossy", "segmentation"),
    ("dose and parametric maps are never made lossy", "dose_or_parametric_map"),
    ("material and electron-density maps are never made lossy", "material_map"),
    ("perfusion maps are never made lossy", "perfusion_map"),
    ("MR maps are never made lossy", "mr_map"),
    ("maps of a measured quantity are never made lossy", "measurement_map"),
    ("palette colour is never made lossy", "palette_colour"),
    ("its values pass through a look-up table, which daic cannot judge", "modality_lut"),
    ("it is one part of a concatenation, whose parts must stay alike", "concatenation"),
    ("it has no SOP Class or SOP Instance UID to derive a result from", "missing_uid"),
    (
        'multi-energy images stay lossless unless the policy has allow = ["multi-energy"]',
        "kind_multi_energy",
    ),
    (
        'perfusion images stay lossless unless the policy has allow = ["perfusion"]',
        "kind_perfusion",
    ),
    (
        "images for attenuation correction stay lossless unless the policy has allow = "
        '["attenuation-correction"]',
        "kind_attenuation_correction",
    ),
    (
        "images that share a frame of reference with PET or radiotherapy stay lossless unless the "
        'policy has allow = ["shared-frame"]',
        "kind_shared_frame",
    ),
    (
        "images for radiotherapy, stereotaxy or navigation stay lossless unless the policy has "
        'allow = ["planning"]',
        "kind_planning",
    ),
    (
        'cone-beam images stay lossless unless the policy has allow = ["cone-beam"]',
        "kind_cone_beam",
    ),
    (
        'functional MR images stay lossless unless the policy has allow = ["functional"]',
        "kind_functional",
    ),
    (
        'diffusion images stay lossless unless the policy has allow = ["diffusion"]',
        "kind_diffusion",
    ),
    ('phase images stay lossless unless the policy has allow = ["phase"]', "kind_phase"),
    (
        'quality-control images stay lossless unless the policy has allow = ["quality-control"]',
        "kind_quality_control",
    ),
    ('images of animals stay lossless unless the policy has allow = ["animals"]', "kind_animals"),
    (
        'images of children stay lossless unless the policy has allow = ["children"]',
        "kind_children",
    ),
    ("the model does not cover its modality", "model_modality"),
    ("the model does not cover its SOP class", "model_sop_class"),
    ("the model does not cover screen captures", "model_screen_capture"),
    ("the model does not cover localisers", "model_localiser"),
    ("it has no Image Type to say that it is an original", "model_no_image_type"),
    ("the model does not cover derived images", "model_derived"),
    ("the model does not cover colour images", "model_colour"),
    ("the model does not cover its MR sequence", "model_mr_sequence"),
    ("the model covers only axial images", "model_not_axial"),
    ("no body part is named; if you know it, pass --assume-body-part", "model_no_body_part"),
    ("the model does not cover its body part", "model_body_part"),
    (
        "only a description names its body part, and the model needs a tag",
        "model_body_part_untagged",
    ),
    ("the model does not cover angiography", "model_angiography"),
    ("its values are not in Hounsfield units", "model_not_hounsfield"),
    ("its pixels show a body far wider than a head", "model_too_wide"),
    ("its pixels show lungs, and the model covers only the head", "model_lungs"),
    ("no judge covers its modality", "no_judge_modality"),
    ("no judge covers its SOP class", "no_judge_sop_class"),
    ("no judge covers localisers and screen captures", "no_judge_localiser_or_capture"),
    ("no judge covers colour images", "no_judge_colour"),
    ("it is for processing, and programs compute on its values", "for_processing"),
    ("text is burnt into it, which has no noise to hide an error in", "burnt_in_text"),
    ("lossy coding would save too little over lossless", "too_little_saving"),
    ("too little of it is visible in any window for a verdict", "no_verdict"),
    ("part of it has no noise to hide an error in, as text or a drawing has none", "no_noise"),
    ("its range of values does not fit the lossy codec", "value_range"),
    ("no lossy setting stays under the ratio cap", "ratio_cap"),
    ("no lossy setting passes the checks", "no_setting_passes"),
    ("its frames are too large to search", "frames_too_large"),
    ("too few of its bits are stored for every lossy decoder to read it", "too_few_bits"),
    ("it is too small for the lossy codec", "too_small"),
    ("the lossless codec cannot hold its colour space", "unsupported_colour_space"),
    ("compressing it again would not make it smaller", "not_smaller"),
    ("it is not an image", "not_image"),
    ("it has a digital signature, which any change would break", "signed"),
    ("it is colour and already compressed without loss", "colour_already_compressed"),
    ("its class allows YBR_FULL only in RLE, and RGB would not be exact", "colour_needs_rle"),
    ("floating-point pixels cannot be compressed", "floating_point"),
    ("daic does not decode its transfer syntax", "unsupported_transfer_syntax"),
    (
        "its pixel format is not one that every decoder handles once compressed",
        "unsupported_pixel_format",
    ),
    ("its pixel format is unusual, so it can only be kept bit for bit", "unusual_pixel_format"),
    ("bits outside the stored ones hold data, such as an overlay", "hidden_bits"),
    ("it holds more pixel data than its header describes", "extra_pixel_data"),
    ("its icon is compressed in the image's present transfer syntax", "compressed_icon"),
    ("the file is truncated", "truncated"),
    ("the file is damaged", "damaged"),
    ("its pixel data cannot be decoded", "undecodable"),
    (
        "it is mislabelled: its pixel data is not in the transfer syntax that it names",
        "mislabelled",
    ),
    ("it is beyond daic's limits on size", "too_large"),
    ("its sequences are nested more than 64 deep", "nested_too_deep"),
    ("a codec or metric failed on it", "codec_fault"),
    ("the lossless codec did not give back the same values", "lossless_mismatch"),
    ("the codec's output does not agree with the image's header", "codec_header_mismatch"),
    ("the codec's output does not decode to an image of the same form", "codec_shape_mismatch"),
    ("a worker crashed on it", "worker_crashed"),
    ("a worker hung on it", "worker_hung"),
    ("its worker failed", "worker_failed"),
    ("not a DICOM file", "not_dicom"),
    ("not an ordinary file", "not_ordinary_file"),
    (
        "a DICOMDIR would be stale, so it is left out; rebuild it with a tool such as dcmmkdir",
        "dicomdir_left_out",
    ),
    ("a DICOMDIR names the old files; rebuild it with a tool such as dcmmkdir", "dicomdir_stale"),
    ("it is an archive that may hold DICOM files; unpack it, and compress those", "bundle"),
    ("it is a broken link; mend or remove it", "broken_link"),
    ("the disk is full; free some space and run the same command again", "disk_full"),
    (
        "a different file is already in its place in the output; move one of them",
        "output_in_the_way",
    ),
    ("it changed while it was being read; run again", "source_changed"),
    ("it could not be read or written", "io_error"),
    (
        "its series would change kind, and another of its files failed; mend that and run again",
        "series_withheld",
    ),
    ("it came compressed", "original_already_compressed"),
    ("an object with the same UID and other content came earlier; both are kept", "uid_conflict"),
    ("shadow mode: it would have been lossy", "shadow_mode"),
    (
        "the destination already has its series exact, and it must not be doubled",
        "series_at_destination",
    ),
    (
        "something refers to its lossy series by the old UIDs, and that cannot be undone",
        "broken_reference",
    ),
    ("an object of its series could not be read, so it is left", "series_unreadable"),
    ("its series could not be finished", "series_unfinished"),
    ("its study could not be finished", "study_unfinished"),
    ("its original is back", "original_restored"),
    (
        "Orthanc runs an old copy of daic_orthanc.py; point PythonScript at the installed one",
        "old_orthanc_script",
    ),
    ("it has no SOP Class or SOP Instance UID", "missing_uid"),
)
RELEASED_CODES = {sentence: ReasonCode(code) for sentence, code in _RELEASED}


def code_of(sentence: str | None) -> ReasonCode:
    """The code of a `reason` that was stored without one, or `UNKNOWN`."""
    return RELEASED_CODES.get(sentence or "", ReasonCode.UNKNOWN)
