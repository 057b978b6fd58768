"""Every reason that a record can give: its code, its sentence, its meaning and what to do.

Decisions compare codes, never sentences. Codes are stored, so a released one is never renamed or
removed. Programs count the sentences, so released ones are not reworded either.
"""

from enum import StrEnum
from typing import Self

_NOTHING = "No action is needed."
_NEVER_LOSSY = "No action is needed. No setting makes such an object lossy."
_STAYS_EXACT = "No action is needed. The pixel values stay exact."
_STAYS_UNCHANGED = "No action is needed. The object is kept as it arrived."
_TRY_NOISE = (
    "Use a model that covers such images, or --policy archive, which judges CT, MR and "
    "radiographs against their own noise."
)
_CHECK_BODY_PART = "Check Body Part Examined, and the value of --assume-body-part if you use it."
_EXPORT_AGAIN = "Export the object again from its source. daic does not repair it."
_REPORT = "Try another codec, and report the fault together with the record."
_REBUILD = "If you need a DICOMDIR, build a new one in the output with a tool such as dcmmkdir."
_MIGRATE_AGAIN = "Correct the error in the detail, and run the migration again."


class ReasonCode(StrEnum):
    """The reason why daic treated an instance as it did.

    The value is the `reason_code` of a record. A code is never renamed or removed, but a release
    may add codes. Each member has the `sentence` that records give as their `reason`, a `meaning`
    that explains it, and `advice` on what to do.
    """

    #: A record's `reason`.
    sentence: str
    #: One plain sentence for an administrator.
    meaning: str
    #: What the administrator can do.
    advice: str

    def __new__(cls, code: str, sentence: str = "", meaning: str = "", advice: str = "") -> Self:
        member = str.__new__(cls, code)
        member._value_ = code
        member.sentence, member.meaning, member.advice = sentence, meaning, advice
        return member

    # Lossy results.
    ACCEPTED_BY_MODEL = (
        "accepted_by_model",
        "the model accepts it and every guard holds",
        "The image is lossy, because the model accepted the result and it is within every limit "
        "of the policy.",
        _NOTHING,
    )
    ACCEPTED_BY_NOISE = (
        "accepted_by_noise",
        "against its own noise, a faint lesion is calculated to stay detectable",
        "The image is lossy, because the change is small compared with the noise in the image.",
        _NOTHING,
    )
    EXACT_IN_LOSSY_SERIES = (
        "exact_in_lossy_series",
        "its pixels are exact, and it is marked and renamed with its lossy series",
        "The pixels did not change, but the image has a new UID and Image Type so that viewers "
        "keep it with its lossy series.",
        "No action is needed. The detail says why the pixels did not change.",
    )

    # The policy.
    POLICY_LOSSLESS = (
        "policy_lossless",
        "the policy asks for lossless",
        "The policy, or one of its rules, allows only lossless compression for this image.",
        "If you did not expect this, check the policy and the rule that the record names.",
    )
    DECOMPRESSED = (
        "decompressed",
        "it is now uncompressed, in Explicit VR Little Endian",
        "`daic decompress` wrote the decoded pixel values under the same UIDs.",
        _NOTHING,
    )
    SYNTAX_FORCED = (
        "syntax_forced",
        "it is now in the lossless codec that was asked for",
        "`--force-lossless` wrote the decoded pixel values under the same UIDs, whatever the size.",
        _NOTHING,
    )
    ALREADY_IN_SYNTAX = (
        "already_in_syntax",
        "it is already in the transfer syntax that was asked for",
        "The file needed no conversion, so it was copied.",
        _NOTHING,
    )
    SYNTAX_NOT_POSSIBLE = (
        "syntax_not_possible",
        "it could not be put in the lossless codec that was asked for, and is copied as it came",
        "`--force-lossless` could not convert the image, so it keeps its transfer syntax.",
        "Read the detail, and try another codec or `daic decompress` for this file.",
    )
    POLICY_UNCHANGED = (
        "policy_unchanged",
        "the policy asks to leave it as it is",
        "The policy, or one of its rules, says that this object must not be changed.",
        "If you did not expect this, check the policy and the rule that the record names.",
    )

    # References and series.
    REFERENCED = (
        "referenced",
        "another object, such as a key image or a report, refers to it",
        "Another object refers to the UID of this image, and lossy compression would change that "
        "UID.",
        _NOTHING,
    )
    SERIES_REFERENCED = (
        "series_referenced",
        "another object, such as a key image or a report, refers to its series",
        "Another object refers to an image of this series, so every image of the series keeps its "
        "UID.",
        _NOTHING,
    )
    SERIES_HELD = (
        "series_held",
        "another image of its series must keep its UID, and a series stays whole",
        "Another image of this series cannot become lossy, so the whole series stays lossless.",
        "Read the detail, which gives the reason of the other image.",
    )
    SERIES_ALREADY_LOSSLESS = (
        "series_already_lossless",
        "its series is already stored without loss, and a series stays whole",
        "The image arrived after the rest of its series was stored without loss.",
        "Send all images of a series together, so that daic decides them together.",
    )

    # Never lossy.
    ALREADY_LOSSY = (
        "already_lossy",
        "it is already lossy",
        "The image had lossy compression before, and daic never applies it twice.",
        _NOTHING,
    )
    ALREADY_EXACT_COPY = (
        "already_exact_copy",
        "it is daic's exact copy of an image in a lossy series",
        "daic has already processed this image as a part of a lossy series.",
        _NOTHING,
    )
    MAMMOGRAPHY = (
        "mammography",
        "mammography is never made lossy",
        "The object is a breast image, which daic never makes lossy.",
        _NEVER_LOSSY,
    )
    SEGMENTATION = (
        "segmentation",
        "segmentations are never made lossy",
        "The pixel values are labels, which must stay exact.",
        _NEVER_LOSSY,
    )
    DOSE_OR_PARAMETRIC_MAP = (
        "dose_or_parametric_map",
        "dose and parametric maps are never made lossy",
        "The object is a dose or parametric map, whose values must stay exact.",
        _NEVER_LOSSY,
    )
    MATERIAL_MAP = (
        "material_map",
        "material and electron-density maps are never made lossy",
        "The pixel values measure a material or the electron density, and must stay exact.",
        _NEVER_LOSSY,
    )
    PERFUSION_MAP = (
        "perfusion_map",
        "perfusion maps are never made lossy",
        "The pixel values measure perfusion, and must stay exact.",
        _NEVER_LOSSY,
    )
    MR_MAP = (
        "mr_map",
        "MR maps are never made lossy",
        "The image is a calculated MR map, such as ADC, whose values must stay exact.",
        _NEVER_LOSSY,
    )
    MEASUREMENT_MAP = (
        "measurement_map",
        "maps of a measured quantity are never made lossy",
        "The header gives the pixel values a unit of measurement, so they must stay exact.",
        _NEVER_LOSSY,
    )
    MR_NOT_RECOGNISED = (
        "mr_not_recognised",
        "an MR image becomes lossy only if it is recognisably an anatomical magnitude image",
        "The header leaves a doubt about what the pixel values mean, so they stay exact.",
        "No action is needed. If it is an ordinary anatomical image, report its Image Type and "
        "the detail.",
    )
    PALETTE_COLOUR = (
        "palette_colour",
        "palette colour is never made lossy",
        "Each pixel value selects a colour from a table, so a small error could give a very "
        "different colour.",
        _NEVER_LOSSY,
    )
    MODALITY_LUT = (
        "modality_lut",
        "its values pass through a look-up table, which daic cannot judge",
        "The image has a Modality LUT Sequence, and daic cannot measure errors through it.",
        _NEVER_LOSSY,
    )
    CONCATENATION = (
        "concatenation",
        "it is one part of a concatenation, whose parts must stay alike",
        "The object is one part of a multi-frame image that is stored as several instances.",
        _NEVER_LOSSY,
    )
    MISSING_UID = (
        "missing_uid",
        "it has no SOP Class or SOP Instance UID to derive a result from",
        "The header lacks a UID that a lossy image needs in order to refer to its source.",
        "Correct the system that made the object, and export it again.",
    )

    # Lossless unless the policy allows the kind.
    KIND_MULTI_ENERGY = (
        "kind_multi_energy",
        'multi-energy images stay lossless unless the policy has allow = ["multi-energy"]',
        "The image is from a multi-energy scan, whose exact values other programs may need.",
        'If your site has validated this use, add "multi-energy" to allow in the policy.',
    )
    KIND_PERFUSION = (
        "kind_perfusion",
        'perfusion images stay lossless unless the policy has allow = ["perfusion"]',
        "The image is from a perfusion scan, whose exact values other programs may need.",
        'If your site has validated this use, add "perfusion" to allow in the policy.',
    )
    KIND_ATTENUATION_CORRECTION = (
        "kind_attenuation_correction",
        "images for attenuation correction stay lossless unless the policy has allow = "
        '["attenuation-correction"]',
        "The image is used for attenuation correction, which needs its exact values.",
        'If your site has validated this use, add "attenuation-correction" to allow in the policy.',
    )
    KIND_SHARED_FRAME = (
        "kind_shared_frame",
        "images that share a frame of reference with PET or radiotherapy stay lossless unless the "
        'policy has allow = ["shared-frame"]',
        "The image has the frame of reference of a PET or radiotherapy object, so other programs "
        "may need its exact values.",
        'If your site has validated this use, add "shared-frame" to allow in the policy.',
    )
    KIND_PLANNING = (
        "kind_planning",
        "images for radiotherapy, stereotaxy or navigation stay lossless unless the policy has "
        'allow = ["planning"]',
        "The image is used to plan or guide a treatment, which may need its exact values.",
        'If your site has validated this use, add "planning" to allow in the policy.',
    )
    KIND_CONE_BEAM = (
        "kind_cone_beam",
        'cone-beam images stay lossless unless the policy has allow = ["cone-beam"]',
        "The image is from a cone-beam scan, for which daic has no evidence that loss is "
        "acceptable.",
        'If your site has validated this use, add "cone-beam" to allow in the policy.',
    )
    KIND_FUNCTIONAL = (
        "kind_functional",
        'functional MR images stay lossless unless the policy has allow = ["functional"]',
        "The image is from a functional MR scan, whose exact values other programs may need.",
        'If your site has validated this use, add "functional" to allow in the policy.',
    )
    KIND_DIFFUSION = (
        "kind_diffusion",
        'diffusion images stay lossless unless the policy has allow = ["diffusion"]',
        "The image is from a diffusion scan, whose exact values other programs may need.",
        'If your site has validated this use, add "diffusion" to allow in the policy.',
    )
    KIND_PHASE = (
        "kind_phase",
        'phase images stay lossless unless the policy has allow = ["phase"]',
        "The image holds MR phase values, which other programs may need exactly.",
        'If your site has validated this use, add "phase" to allow in the policy.',
    )
    KIND_TIME_SERIES = (
        "kind_time_series",
        'images of a time series stay lossless unless the policy has allow = ["time-series"]',
        "The same slices were acquired repeatedly, and programs may fit curves to their values.",
        'If your site has validated this use, add "time-series" to allow in the policy.',
    )
    KIND_PARAMETER_SERIES = (
        "kind_parameter_series",
        "images of a parameter series stay lossless unless the policy has allow = "
        '["parameter-series"]',
        "The same slices were acquired with several flip angles, or echo, inversion or repetition "
        "times, and programs may calculate maps from them.",
        'If your site has validated this use, add "parameter-series" to allow in the policy.',
    )
    KIND_QUALITY_CONTROL = (
        "kind_quality_control",
        'quality-control images stay lossless unless the policy has allow = ["quality-control"]',
        "The image is used for quality control, which measures its exact values.",
        'If your site has validated this use, add "quality-control" to allow in the policy.',
    )
    KIND_ANIMALS = (
        "kind_animals",
        'images of animals stay lossless unless the policy has allow = ["animals"]',
        "The image shows an animal, for which daic has no evidence that loss is acceptable.",
        'If your site has validated this use, add "animals" to allow in the policy.',
    )
    KIND_CHILDREN = (
        "kind_children",
        'images of children stay lossless unless the policy has allow = ["children"]',
        "The image shows a child, for whom daic has no evidence that loss is acceptable.",
        'If your site has validated this use, add "children" to allow in the policy.',
    )
    AGE_PLACEHOLDER = (
        "age_placeholder",
        "its age of 0 looks like a placeholder, since the weight is an adult's",
        "The real age is not known, so daic cannot rule out that the patient is under 18.",
        'Correct the age. If all such patients are adults, add "children" to allow in a rule with '
        "max_patient_age = 0.",
    )

    # Outside the model's scope.
    MODEL_MODALITY = (
        "model_modality",
        "the model does not cover its modality",
        "The model was not trained for this modality.",
        _TRY_NOISE,
    )
    MODEL_SOP_CLASS = (
        "model_sop_class",
        "the model does not cover its SOP class",
        "The model was not trained for this SOP class.",
        _TRY_NOISE,
    )
    MODEL_SCREEN_CAPTURE = (
        "model_screen_capture",
        "the model does not cover screen captures",
        "The image is a Secondary Capture, and the model was not trained for those.",
        _STAYS_EXACT,
    )
    MODEL_LOCALISER = (
        "model_localiser",
        "the model does not cover localisers",
        "The image is a localiser (scout), and the model was not trained for those.",
        _STAYS_EXACT,
    )
    MODEL_NO_IMAGE_TYPE = (
        "model_no_image_type",
        "it has no Image Type to say that it is an original",
        "The model covers only original images, and Image Type is missing or empty.",
        "Correct the system that made or removed Image Type, and export the image again.",
    )
    MODEL_DERIVED = (
        "model_derived",
        "the model does not cover derived images",
        "Image Type says that the image is not an original, and the model covers only originals.",
        _TRY_NOISE,
    )
    MODEL_COLOUR = (
        "model_colour",
        "the model does not cover colour images",
        "The image is in colour, and the model covers only greyscale images.",
        _STAYS_EXACT,
    )
    MODEL_MR_SEQUENCE = (
        "model_mr_sequence",
        "the model does not cover its MR sequence",
        "The model was not trained for this MR sequence.",
        _TRY_NOISE,
    )
    MODEL_NOT_AXIAL = (
        "model_not_axial",
        "the model covers only axial images",
        "The image is not axial, and the model was trained only for axial images.",
        _TRY_NOISE,
    )
    MODEL_NO_BODY_PART = (
        "model_no_body_part",
        "no body part is named; if you know it, pass --assume-body-part",
        "The header names no body part, so daic cannot tell whether the model covers the image.",
        "Set Body Part Examined at the modality. If all such images show the same part, pass "
        "--assume-body-part.",
    )
    MODEL_BODY_PART = (
        "model_body_part",
        "the model does not cover its body part",
        "The model was not trained for this body part.",
        _TRY_NOISE,
    )
    MODEL_BODY_PART_UNTAGGED = (
        "model_body_part_untagged",
        "only a description names its body part, and the model needs a tag",
        "The body part that the model covers appears only in a description, which is not reliable "
        "enough.",
        "Set Body Part Examined at the modality. If all such images show the same part, pass "
        "--assume-body-part.",
    )
    MODEL_ANGIOGRAPHY = (
        "model_angiography",
        "the model does not cover angiography",
        "The image is an angiogram, and the model was not trained for those.",
        'If your site has validated this use, add "angiography" to allow in the policy.',
    )
    MODEL_NOT_HOUNSFIELD = (
        "model_not_hounsfield",
        "its values are not in Hounsfield units",
        "The model needs Hounsfield units, and the header does not show that the values are in "
        "them.",
        "If it is an ordinary CT image, check Rescale Type, Rescale Slope and Rescale Intercept.",
    )
    MODEL_TOO_WIDE = (
        "model_too_wide",
        "its pixels show a body far wider than a head",
        "The image is labelled as a head, but the body in it is too wide to be one.",
        _CHECK_BODY_PART,
    )
    MODEL_LUNGS = (
        "model_lungs",
        "its pixels show lungs, and the model covers only the head",
        "The image is labelled as a head, but it shows lungs.",
        _CHECK_BODY_PART,
    )

    # Outside the scope of both the model and the noise judge.
    NO_JUDGE_MODALITY = (
        "no_judge_modality",
        "no judge covers its modality",
        "Neither the model nor the comparison with noise covers this modality.",
        _STAYS_EXACT,
    )
    NO_JUDGE_SOP_CLASS = (
        "no_judge_sop_class",
        "no judge covers its SOP class",
        "Neither the model nor the comparison with noise covers this SOP class.",
        _STAYS_EXACT,
    )
    NO_JUDGE_LOCALISER_OR_CAPTURE = (
        "no_judge_localiser_or_capture",
        "no judge covers localisers and screen captures",
        "The image is a localiser or a screen capture, whose quality daic cannot judge.",
        _STAYS_EXACT,
    )
    NO_JUDGE_COLOUR = (
        "no_judge_colour",
        "no judge covers colour images",
        "The image is in colour, and daic can judge only greyscale images.",
        _STAYS_EXACT,
    )
    FOR_PROCESSING = (
        "for_processing",
        "it is for processing, and programs compute on its values",
        "The image is marked FOR PROCESSING, so other programs need its exact values.",
        _STAYS_EXACT,
    )
    BURNT_IN_TEXT = (
        "burnt_in_text",
        "text is burnt into it, which has no noise to hide an error in",
        "The header says that the pixels contain text, in which errors would be visible.",
        _STAYS_EXACT,
    )

    # The search found no lossy result.
    TOO_LITTLE_SAVING = (
        "too_little_saving",
        "lossy coding would save too little over lossless",
        "An acceptable lossy result would not be much smaller than the lossless one.",
        "No action is needed. The policy's min_saving sets the least saving.",
    )
    NO_VERDICT = (
        "no_verdict",
        "too little of it is visible in any window for a verdict",
        "The image is almost empty in every viewing window, so the model cannot judge it.",
        _NOTHING,
    )
    NO_NOISE = (
        "no_noise",
        "part of it has no noise to hide an error in, as text or a drawing has none",
        "A part of the image has no noise, so errors would be visible there.",
        _STAYS_EXACT,
    )
    VALUE_RANGE = (
        "value_range",
        "its range of values does not fit the lossy codec",
        "The range of pixel values is wider than the lossy codec can store.",
        "Choose a codec that stores 16 bits, such as jpeg2000.",
    )
    RATIO_CAP = (
        "ratio_cap",
        "no lossy setting stays under the ratio cap",
        "Every lossy setting compresses the image more than the policy allows.",
        "No action is needed. The policy's max_ratio sets the limit.",
    )
    NO_SETTING_PASSES = (
        "no_setting_passes",
        "no lossy setting passes the checks",
        "Every lossy setting that daic tried failed a quality check.",
        "No action is needed. The record's stopped_by field names the check.",
    )
    FRAMES_TOO_LARGE = (
        "frames_too_large",
        "its frames are too large to search",
        "A frame has more pixels than daic accepts for lossy compression.",
        _STAYS_EXACT,
    )
    TOO_FEW_BITS = (
        "too_few_bits",
        "too few of its bits are stored for every lossy decoder to read it",
        "Bits Stored is so low that some decoders would read a lossy result wrongly.",
        _STAYS_EXACT,
    )
    TOO_SMALL = (
        "too_small",
        "it is too small for the lossy codec",
        "The image has too few rows or columns for the lossy codec.",
        _STAYS_EXACT,
    )
    NOT_SMALLER = (
        "not_smaller",
        "compressing it again would not make it smaller",
        "The lossy file would have been no smaller than the input; only records of the first "
        "release have this reason.",
        _NOTHING,
    )

    # Objects that cannot be recoded, or only without loss.
    NOT_IMAGE = (
        "not_image",
        "it is not an image",
        "The object has no pixel data; it is, for example, a report or a presentation state.",
        _NOTHING,
    )
    SIGNED = (
        "signed",
        "it has a digital signature, which any change would break",
        "The object has a digital signature, which would not be valid after compression.",
        _STAYS_UNCHANGED,
    )
    COLOUR_ALREADY_COMPRESSED = (
        "colour_already_compressed",
        "it is colour and already compressed without loss",
        "The colour image already has lossless compression, and transcoding could change its "
        "colours.",
        _STAYS_UNCHANGED,
    )
    COLOUR_NEEDS_RLE = (
        "colour_needs_rle",
        "its class allows YBR_FULL only in RLE, and RGB would not be exact",
        "The SOP class allows this colour space only in RLE, and converting it would change the "
        "values.",
        _STAYS_UNCHANGED,
    )
    UNSUPPORTED_COLOUR_SPACE = (
        "unsupported_colour_space",
        "the lossless codec cannot hold its colour space",
        "The chosen lossless codec cannot store the colour space of this image.",
        "If you want it compressed, choose another lossless codec, such as jpeg-ls.",
    )
    FLOATING_POINT = (
        "floating_point",
        "floating-point pixels cannot be compressed",
        "The pixels are floating-point numbers, which the DICOM codecs cannot store.",
        _STAYS_UNCHANGED,
    )
    UNSUPPORTED_TRANSFER_SYNTAX = (
        "unsupported_transfer_syntax",
        "daic does not decode its transfer syntax",
        "daic has no decoder for the transfer syntax of this object.",
        "If you want it compressed, send it to daic in an uncompressed transfer syntax.",
    )
    UNSUPPORTED_PIXEL_FORMAT = (
        "unsupported_pixel_format",
        "its pixel format is not one that every decoder handles once compressed",
        "Some viewers could not read this pixel format after compression.",
        _STAYS_UNCHANGED,
    )
    UNUSUAL_PIXEL_FORMAT = (
        "unusual_pixel_format",
        "its pixel format is unusual, so it can only be kept bit for bit",
        "The pixel format is rare, so daic keeps every bit of it.",
        _NOTHING,
    )
    HIDDEN_BITS = (
        "hidden_bits",
        "bits outside the stored ones hold data, such as an overlay",
        "The unused bits of the pixels contain data, which lossy compression would destroy.",
        _NOTHING,
    )
    EXTRA_PIXEL_DATA = (
        "extra_pixel_data",
        "it holds more pixel data than its header describes",
        "Pixel Data is longer than the header says, and compression would lose the extra bytes.",
        "Check Rows, Columns and Number of Frames in the system that made the object.",
    )
    COMPRESSED_ICON = (
        "compressed_icon",
        "its icon is compressed in the image's present transfer syntax",
        "The object contains a compressed icon, which could not be read in another transfer "
        "syntax.",
        _STAYS_UNCHANGED,
    )

    # Damaged input.
    TRUNCATED = (
        "truncated",
        "the file is truncated",
        "The file ends before all of its data.",
        _EXPORT_AGAIN,
    )
    DAMAGED = (
        "damaged",
        "the file is damaged",
        "The structure of the file is not valid DICOM.",
        _EXPORT_AGAIN,
    )
    UNDECODABLE = (
        "undecodable",
        "its pixel data cannot be decoded",
        "The pixel data is damaged, or does not agree with the header.",
        _EXPORT_AGAIN,
    )
    MISLABELLED = (
        "mislabelled",
        "it is mislabelled: its pixel data is not in the transfer syntax that it names",
        "The header names one transfer syntax, and the pixel data is in another.",
        "Correct the system that wrote the file. The detail names both formats.",
    )
    TOO_LARGE = (
        "too_large",
        "it is beyond daic's limits on size",
        "The object is larger than daic can process safely, or its header says so.",
        "Check the size in the detail. If it is wrong, export the object again from its source.",
    )
    NESTED_TOO_DEEP = (
        "nested_too_deep",
        "its sequences are nested more than 64 deep",
        "The header has more levels of sequences than daic reads, which usually means damage.",
        _EXPORT_AGAIN,
    )

    # Faults in a codec or a worker process.
    CODEC_FAULT = (
        "codec_fault",
        "a codec or metric failed on it",
        "A codec or a quality metric stopped with an error on this image.",
        _REPORT,
    )
    LOSSLESS_MISMATCH = (
        "lossless_mismatch",
        "the lossless codec did not give back the same values",
        "daic decoded the lossless result, found different values, and did not use it.",
        _REPORT,
    )
    CODEC_HEADER_MISMATCH = (
        "codec_header_mismatch",
        "the codec's output does not agree with the image's header",
        "The compressed data described a different image than the DICOM header, so daic did not "
        "use it.",
        _REPORT,
    )
    CODEC_SHAPE_MISMATCH = (
        "codec_shape_mismatch",
        "the codec's output does not decode to an image of the same form",
        "The compressed data decoded to another size or pixel type, so daic did not use it.",
        _REPORT,
    )
    WORKER_CRASHED = (
        "worker_crashed",
        "a worker crashed on it",
        "The process that compressed this object stopped unexpectedly.",
        "Check that the machine has enough free memory, and try again. If it happens again, "
        "report it.",
    )
    WORKER_HUNG = (
        "worker_hung",
        "a worker hung on it",
        "The process that compressed this object did not finish within the time limit.",
        "Try again when the machine is less busy, or with a longer timeout.",
    )
    WORKER_FAILED = (
        "worker_failed",
        "its worker failed",
        "The task for this file could not be run, for example because a cluster gave up on it.",
        "Check the workers, and run the same command again.",
    )

    # Files and folders.
    NOT_DICOM = (
        "not_dicom",
        "not a DICOM file",
        "The file is not in the DICOM format.",
        "To copy such files to the output, pass --copy-other.",
    )
    NOT_ORDINARY_FILE = (
        "not_ordinary_file",
        "not an ordinary file",
        "The path is a special file, such as a device or a pipe.",
        _NOTHING,
    )
    DICOMDIR_LEFT_OUT = (
        "dicomdir_left_out",
        "a DICOMDIR would be stale, so it is left out; rebuild it with a tool such as dcmmkdir",
        "The DICOMDIR describes the files before compression, so daic did not copy it.",
        _REBUILD,
    )
    DICOMDIR_STALE = (
        "dicomdir_stale",
        "a DICOMDIR names the old files; rebuild it with a tool such as dcmmkdir",
        "The DICOMDIR was copied, but it still describes the files before compression.",
        _REBUILD,
    )
    BUNDLE = (
        "bundle",
        "it is an archive that may hold DICOM files; unpack it, and compress those",
        "The file is an archive, such as a ZIP file, and daic does not compress the files inside "
        "it.",
        "Unpack the archive, and compress the unpacked files.",
    )
    BROKEN_LINK = (
        "broken_link",
        "it is a broken link; mend or remove it",
        "The path is a symbolic link to a file that does not exist.",
        "Correct or remove the link, and run the same command again.",
    )
    DISK_FULL = (
        "disk_full",
        "the disk is full; free some space and run the same command again",
        "There is no space left for the output, or the quota is used up.",
        "Free some space, and run the same command again.",
    )
    OUTPUT_IN_THE_WAY = (
        "output_in_the_way",
        "a different file is already in its place in the output; move one of them",
        "The output path holds a different file, which daic does not overwrite.",
        "Move one of the two files, or choose another output folder.",
    )
    SOURCE_CHANGED = (
        "source_changed",
        "it changed while it was being read; run again",
        "Another program changed the input file while daic was reading it.",
        "Wait until the file is complete, and run the same command again.",
    )
    IO_ERROR = (
        "io_error",
        "it could not be read or written",
        "The operating system could not read the input or write the output.",
        "Correct the error in the detail, such as a missing permission, and run the same command "
        "again.",
    )
    SERIES_WITHHELD = (
        "series_withheld",
        "its series would change kind, and another of its files failed; mend that and run again",
        "The series must change between lossy and lossless as a whole, and another of its files "
        "failed.",
        "Correct the file that failed, and run the same command again.",
    )

    # The node, migrations and the Orthanc script.
    ORIGINAL_ALREADY_COMPRESSED = (
        "original_already_compressed",
        "it came compressed",
        "The original was already well compressed, so daic keeps it as it arrived.",
        _NOTHING,
    )
    UID_CONFLICT = (
        "uid_conflict",
        "an object with the same UID and other content came earlier; both are kept",
        "Two objects have the same SOP Instance UID and different content, and the node keeps "
        "both.",
        "If the later one is a correction of the header, accept it. Otherwise find out why the "
        "sender used the UID twice. Clearing the flag leaves the earlier header in place.",
    )
    NOT_ARCHIVED = (
        "not_archived",
        "it is safe in the spool, but cannot be archived yet",
        "The node could not write the object to its archive, and it keeps trying.",
        "Correct the error, such as a full disk or a missing permission. The flag then goes by "
        "itself.",
    )
    RECOVERED = (
        "recovered",
        "a repair entered it from its file, and the record of its decision is lost",
        "The ledger did not know the archived file, so `daic check --repair` entered it as it is.",
        _NOTHING,
    )
    DELIVERY_UNKNOWN = (
        "delivery_unknown",
        "no record says whether it was delivered",
        "A repair entered the object from its file and did not send it, because someone may have "
        "deleted it at the destination.",
        "Look for the study at each destination. If it should be there and is not, send it with "
        "`daic queue resend --study UID`.",
    )
    SHADOW_MODE = (
        "shadow_mode",
        "shadow mode: it would have been lossy",
        "The node is in shadow mode, so it stored without loss an image that it could have made "
        "lossy.",
        "To store such images lossy, turn shadow mode off.",
    )
    SERIES_AT_DESTINATION = (
        "series_at_destination",
        "the destination already has its series exact, and it must not be doubled",
        "The destination already has this series without loss, and a lossy copy would appear as a "
        "second series.",
        _NOTHING,
    )
    BROKEN_REFERENCE = (
        "broken_reference",
        "something refers to its lossy series by the old UIDs, and that cannot be undone",
        "An object refers to the original UIDs of a series that is now lossy, and daic cannot "
        "restore the series.",
        "If the reference is needed, send the original series to the destination from another "
        "copy.",
    )
    REJECTION_NOT_REPEATED = (
        "rejection_not_repeated",
        "it was rejected, and no rejection note could be made for its lossy copy",
        "A rejection note names the original of this lossy image, and the node could not write the "
        "same note for the lossy UID, so the result destinations still show the image.",
        "Reject or delete the lossy image by hand at each result destination.",
    )
    OLD_HEADER_RESENT = (
        "old_header_resent",
        "it was sent again with the header that it had before a correction",
        "The node keeps the corrected header, and did not keep or forward the copy with the old "
        "one.",
        "If the correction was right, correct the system that sent the old header. If it was "
        "wrong, correct the study in each PACS.",
    )
    SERIES_UNREADABLE = (
        "series_unreadable",
        "an object of its series could not be read, so it is left",
        "One object of this series could not be read, so the migration left the whole series as "
        "it was.",
        "Repair or remove that object at the source, and run the migration again.",
    )
    SERIES_UNFINISHED = (
        "series_unfinished",
        "its series could not be finished",
        "An error stopped the migration of this series.",
        _MIGRATE_AGAIN,
    )
    STUDY_UNFINISHED = (
        "study_unfinished",
        "its study could not be finished",
        "An error stopped the migration of this study.",
        _MIGRATE_AGAIN,
    )
    ORIGINAL_RESTORED = (
        "original_restored",
        "its original is back",
        "The migration put the original object back in place of the compressed one.",
        _NOTHING,
    )
    OLD_ORTHANC_SCRIPT = (
        "old_orthanc_script",
        "Orthanc runs an old copy of daic_orthanc.py; point PythonScript at the installed one",
        "Orthanc uses a script from an older release of daic, so images stay lossless.",
        "Set PythonScript in Orthanc's configuration to the installed script, and restart Orthanc.",
    )

    SERIES_SPLIT = (
        "series_split",
        "a late image must keep its UID, and the rest of its series cannot be restored",
        "The series now has lossy images and an exact one, so some programs show it in two parts.",
        "Send the original series to the PACS from another copy, and run the migration again.",
    )
    SENDER_UNKNOWN = (
        "sender_unknown",
        "the PACS no longer knows who sent it, and the policy has a rule on the sender",
        "An earlier release replaced this series and did not record its sender, so it stays exact.",
        _STAYS_EXACT,
    )

    # What daic can find when it looks in a PACS before it changes a series there.
    CORRECTED_IN_PACS = (
        "corrected_in_pacs",
        "someone has corrected its header in the PACS",
        "The header in the PACS differs from the one that daic has, so daic replaced nothing.",
        "The series stays exact. To compress it, send the corrected series to daic.",
    )
    DELETED_IN_PACS = (
        "deleted_in_pacs",
        "someone has deleted it from the PACS, or has given it new UIDs",
        "The PACS no longer holds instances that it had confirmed, and daic does not send them "
        "again by itself.",
        "If the deletion was a mistake, send the kept originals to the PACS. For a node, use "
        "`daic queue resend`.",
    )
    CHANGED_IN_PACS = (
        "changed_in_pacs",
        "the PACS holds other pixels or other UIDs than daic recorded",
        "An instance in the PACS is not the image that daic recorded, so daic left its series "
        "as it is.",
        "Compare the instance with its kept original, and delete the one that is wrong.",
    )
    HEADERS_DISAGREE = (
        "headers_disagree",
        "the PACS holds an image twice, with two different headers",
        "daic cannot tell which of the two headers is the newer one, so it deleted neither.",
        "Delete the wrong copies from the PACS, or correct them, and try again.",
    )
    REFERENCED_IN_PACS = (
        "referenced_in_pacs",
        "an object in the PACS refers to an instance that would be removed",
        "A key image, a report or a similar object would lose its image, so daic left the series "
        "as it is.",
        "No action is needed. To change the series all the same, delete that object first.",
    )
    CANNOT_COMPARE = (
        "cannot_compare",
        "the PACS cannot be queried, so daic cannot compare what it would replace",
        "daic does not start a replacement by itself in a PACS that it cannot query and retrieve "
        "from.",
        "Allow daic to query and retrieve there. `daic queue retry` sends held instances "
        "without the comparison.",
    )
    NO_ROOM = (
        "no_room",
        "the PACS has too little room under its quota",
        "The upload would take the PACS over its quota, where it may delete other patients.",
        "Raise the quota or free some space, and try again.",
    )
    QUOTA_UNKNOWN = (
        "quota_unknown",
        "the PACS would grow past its largest known size, and its quota cannot be read",
        "A PACS that reaches its quota may delete other patients, so daic needs to know the quota.",
        "Look up MaximumStorageSize, and run the command again with --quota SIZE or --quota none.",
    )
    PATIENT_RECYCLED = (
        "patient_recycled",
        "a patient disappeared from the PACS during an upload",
        "The PACS has probably reached its quota and deleted its oldest patient, so daic stopped.",
        "Check the log of the PACS. Raise its quota, and state the quota before you try again.",
    )
    UPLOAD_VANISHED = (
        "upload_vanished",
        "an instance disappeared from the PACS just after daic stored it",
        "A routing script probably deletes new instances, so daic stopped.",
        "Pause the scripts that delete new instances, and try again.",
    )
    DOUBLED_IN_PACS = (
        "doubled_in_pacs",
        "a destination holds each image of the series twice, lossy and original",
        "The originals were sent to a destination from which daic cannot withdraw the lossy "
        "copies.",
        "Delete the lossy copies at the destination. `withdraw` in its settings avoids this.",
    )
    RESULT_DAMAGED = (
        "result_damaged",
        "its result is missing or damaged, so the originals of its series are kept",
        "A compressed file in the node's archive no longer has its checksum.",
        "Run `daic check --read-data --repair`. If that cannot repair it, send the instance to the "
        "node again. For a lossy image, `daic restore` can also put its original in its place.",
    )
    ORIGINAL_DAMAGED = (
        "original_damaged",
        "its original is missing or damaged",
        "A kept original no longer has its checksum.",
        "Send the series to the node again.",
    )

    # Anything else.
    UNKNOWN = (
        "unknown",
        "the reason is not known",
        "The reason has no code in this release; it may come from a plugin or from a newer "
        "release.",
        "Read the reason and detail fields of the record.",
    )
