"""What Image Type and descriptions call each kind of image that is not ordinary."""

from daic.pipeline.scope.descriptions import Vocabulary

#: Values of Image Type, Frame Type and Acquisition Contrast (PS3.3 C.8.2.1.1.1, C.8.16.1).
TYPES = {
    "multi-energy": Vocabulary(
        r"vmi mat_removed mat_modified energy_prop_wt (multi|dual)_energy de gsi spectral sbi vnc"
        r" mono(_e)? me_\d+_kev"
    ),
    "perfusion": Vocabulary(r"perfusion asl"),
    "attenuation-correction": Vocabulary(r"attenuation ctac mrac"),
    "cone-beam": Vocabulary(r"cbct cone_beam"),
    "functional": Vocabulary(r"fmri bold"),
    "diffusion": Vocabulary(r"diffusion dwi tracew"),
    "phase": Vocabulary(r"^phase(_map)?$ velocity flow_encoded"),
}
#: The same for MR alone, and whole values only. A mosaic counts as echo-planar.
MR_TYPES = {
    "phase": Vocabulary(
        r"^(p|r|i|cr|phase|real|imaginary|phase_map|velocity(_map)?|flow_encoded)$"
        r" ^(sw_p|(sw_)?(p|r|i|cr)_(se|ffe|ir|pca)|(m_)?pca)$"
    ),
    "diffusion": Vocabulary(r"^(diffusion|dwi|tracew|isotropic|calc_bvalue)$"),
    "perfusion": Vocabulary(r"^(perfusion(_ffe)?|asl)$"),
    "functional": Vocabulary(r"^(fmri|bold)$"),
    "time-series": Vocabulary(r"^(dynamic|cine|realtime)$"),
    "echo-planar": Vocabulary(r"^(epi|mosaic|vframe|moco)$"),
}
#: These hold for any modality.
TECHNIQUES = {
    "multi-energy": Vocabulary(r"(dual|multi|doble|double|doppia|dupla)_energ\w+ zwei_spektren"),
    "perfusion": Vocabulary(r"perf", within=r"perfus perfuz перфуз 灌注 灌流"),
    "attenuation-correction": Vocabulary(
        r"ctac acct mrac atten mu_map umap", r"at+enua[tcz] schw(a|ae)chungs", r"減弱補正 衰减校正"
    ),
    "cone-beam": Vocabulary(
        r"cbct cone_beam (dyna|xper|vaso|innova)_ct tchc клкт",
        r"kegelstrahl volumentomogra faisceau_conique haz_conico feixe_conico",
    ),
}
CT = {
    "multi-energy": Vocabulary(
        r"dect gsi vmi vnc vue kev mono_e monoenerg\w+ twin_beam tbde sbi bi_energ\w+"
        r" ^de(?!\s(la|l)\b) (head|brain|kopf|abdomen|thorax|pp)_de virtual_(non|unenh|nat)\w*",
        r"spectral spektral espectral",
    ),
    "perfusion": Vocabulary(r"ctp vpct pct shuttle dyn_multi jog"),
    "attenuation-correction": Vocabulary(r"ac(?!_(pc|joints?|gelenk)) pet(_ct)? tep spect fdg"),
    "planning": Vocabulary(
        r"nav sim ^rt_rt rt_(head|brain|kopf|schadel|ct) (head|brain|ct)_rt$ mask maske plan"
    ),
    "cone-beam": Vocabulary(r"^dvt$ dvt_(ok|uk|nnh|kiefer|kopf|schadel)"),
}
MR = {
    "functional": Vocabulary(
        r"(rs|t)?_fmri f_mrt irmf rmf bold resting(_state)? rest_\d+ task finger_tap\w* фмрт",
        r"function funktion fonctionn funcional funzional",
    ),
    "diffusion": Vocabulary(
        r"[ds]?dwi dti dki dsi diff dw_epi tracew? resolve hardi noddi ivim dwibs s?b_\d{3,4} дви",
        r"tra[ck]togra",
        r"diffus difus dyfuz диффуз 拡散 弥散",
    ),
    "perfusion": Vocabulary(r"pwi dsc dce p?c?asl"),
    "phase": Vocabulary(
        r"pha phase_(contrast|images?|map|bild) phasen(kontrast|bild)\w* contraste_de_(ph|f)ase"
        r" swi_phase q_flow 4_d_flow venc pc_(flow|mra) (filt(ered)?|swan)_(pha|phase)"
        r" imaginary real_(part|images?) ^phase$"
    ),
}
#: By the series' own description. A protocol's name may cover the ordinary scans around them.
MR_REPEATS = {
    "time-series": Vocabulary(r"dyn cine tricks 4_d_trak", r"d[yi]nami[cksq] динамич"),
    "parameter-series": Vocabulary(r"vfa despot (sh)?molli (multi|variable)_flip\w*"),
}
ECHO_PLANAR = Vocabulary(r"epi ep_[23]_d echo_planar")
LOCALISERS = {
    "ct": Vocabulary(
        r"scouts? surview topo scano",
        r"lo[ck]ali[sz](er|ador|zator) topogram scanogra 位置決め 定位像",
    ),
    "mr": Vocabulary(
        r"loc locs locator survey (tri_?)?pilot (3|three|tri)_(planes?|pl|planar) plan_scan"
        r" smart_brain (asset|pure)_cal ref_scan",
        r"lo[ck]ali[sz] reperage centrage локалайзер",
        r"scout localizer 位置決め 定位像",
    ),
}
#: What a whole study is for.
USES = {
    "planning": Vocabulary(
        r"srs srt sbrt sabr imrt vmat wbrt xrt rtp dbs igs rt_(plan\w*|sim) rad_onc\w* ct_sim"
        r" (gamma|cyber)_knife brain_lab stealth\w* stryker leksell fiducials? image_guid\w+"
        r" treatment_plan tx_plan bpl",
        r"plann?ing planif pianific planej planow planer simula[tcz] radio_th?erap"
        r" radiation_(th|on)"
        r" radio_(surg|chir|cir) brach[yi]t dosimetr centrage dosplan стереота навигац разметк",
        r"planung bestrahl bestraling strahlenther stereota[xkct] navigat(?!or|ed) navega[cç]"
        r" navigaz neuronav nawigac 治療計画 放疗 定位放",
    ),
    "quality-control": Vocabulary(
        r"qa qc quality_(control|assurance|check) (controle?|controllo)_(de_|di_)?[cq]u?alid?\w+"
        r" constancy catphan",
        r"phantom fantom fantoma calibra kalibr konstanz qualit(a|ae)ts kwaliteits фантом",
        r"phantom ファントム",
    ),
    "animals": Vocabulary(
        r"canine feline equine porcine ovine murine dog horse pig sheep rabbit mouse mice rat vet"
        r" hund katze pferd chien cheval perro gato cavallo hond animals?",
        r"veterin kleintier tierarzt tierklinik",
    ),
}
CHILDREN = Vocabulary(
    r"child(ren|s)? kids? pa?eds? baby babies infants? newborn toddler kind(er|eren)? enfants?"
    r" nin[oa]s? bambin[oi] criancas? barn born dziec\w+ cocuk bebe nicu picu дети",
    r"pa?ediat padiat neonat infantil kinder s(a|ae)ugling neugebor nourrisson lactante adolesc"
    r" детск ребен",
    r"小児 儿童 小儿 소아",
)
ANGIOGRAPHY = Vocabulary(
    r"c?cta ctv ctpa mra mrv tof dsa cow willis cta(head|brain)\w* (head|brain)cta",
    r"arteriogra venogra phlebogra flebogra",
    r"angio(?!m) anjiyo ангио 血管",
)
CONE_BEAM_MODELS = Vocabulary(
    r"i_cat new_tom accuitomo pro_max orthophos galileos on_board_imager xvi o_arm true_beam artis"
)
