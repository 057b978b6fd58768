"""What descriptions call the parts of the body other than the head."""

from daic.pipeline.scope.descriptions import Vocabulary
from daic.policy.terms import BODY_PARTS

#: The header names a part, and it is not one that daic has a word for, or it names several.
OTHER = "other"

PARTS = {
    "neck": Vocabulary(
        r"necks? cou cuello pescoco collo nek nacke[n]? nakke kaula boyun krk[u]? ше[яи] h_and_n"
        r" hn hno orl ent throat nc?k cvj ccj",
        r"szyj szyi nyak thyro tiroid paroti gola garganta saliva speichel tongue zunge",
        r"neck hals laryn laring pharyn faring kehlkopf schilddr 頸 颈 頚 경부",
    ),
    "chest": Vocabulary(
        r"lungs? lunge[nr]? lungor longen thx tx cxr ribs? hrct ctpa pe peito petto pecho borst"
        r" p[l]uca? pluc[a]? plice brust chst apices",
        r"pulmo polmon poumon pleura klatk akciger keuhko brystk brostk hrudn легк грудн ogk огк"
        r" lung bronch ripp stern[uoa] tra(ch|qu)ea o?esoph esofag speiser diaphragm zwerchf",
        r"chest t[h]?ora[xck] mediastin 胸 肺 흉부",
    ),
    "abdomen": Vocabulary(
        r"liver leber lever foie higado figado fegato kidneys? reins? rinon(es)? rene reni kub"
        r" spleen milz buk buik mage vatsa batin colon bowel ventre belly печень печени"
        r" flanks? почк[иа] почек",
        r"abd addom hepat renal nier adrenal surren brzu[cs]h? brich брюш живот gastr stomach"
        r" urogra enterogra colonogra append ureter urina gall_bl gallenbl",
        r"abdom bauch pan[ck]rea nebennier 腹 肝 복부",
    ),
    "pelvis": Vocabulary(
        r"bassin bacino bacia bladder blase rectum таза? vessie vejiga vescica"
        r" bexiga groins? si_joints?",
        r"pelv miednic prostat uter lantio ilia[ck] inguin a[cz]etabul",
        r"pelvis becken bekken backen baekken 骨盤 骨盆 盆腔",
    ),
    "spine": Vocabulary(
        r"[hbl]ws [hbl]wk [ctl]wk cwz [ctl]_spi?n? cs ls rygg? rug ruggen sacrum"
        r" (c|l|th)_\d+_(to_|bis_)?(c|t|th|l|s)_\d+"
        r" (c[1-7]|l[1-5])(?!\s(0|(\d+\s)?mm)\b) (to|thru|through|bis|hasta)\s(c|t|th|d|l)_\d+",
        r"cerv(?!e) rachi col[ou]nn?[ae] columna coluna kregos lumb lomb dorsal"
        r" sacr[ao] myelo pater"
        r" позвон шейн omurga servikal atlas odont",
        r"spine spinal wirbel wervel vertebr rygg cervi[ck] zervi[ck] 脊 椎 척추 경추 요추",
    ),
    "heart": Vocabulary(
        r"heart coeur cuore corazon coracao hart ccta cac cacs ca_scor\w* tav[ir] ecg ekg"
        r" сердц[еа] kalp serc[ea]",
        r"cardi kardi herz hjart hjert coronar koronar calcium calcio kalk agatston",
        r"(?<!中)心",
    ),
    OTHER: Vocabulary(
        # The whole body, or several parts of it.
        r"wb c_a_p t_a_p ncap ctcap full_length corps cuerpo corpo trunk torso"
        r" tronco? rumpf pan_(scan|ct)"
        r" whole(?!_(brain|head)) total(?!_(brain|head)) staging тела"
        # The face and its parts, which are read in other windows than the brain.
        r" faces? faciale?s? facies cara viso nnh pns seni senos seios ears? ohr oido oreille"
        r" iacs? iams? tmjs? atm jaws? teeth tooth eyes? augen? nose nase nez nariz naso"
        r" temporal_bones? t_bones? os_temporal (hueso|osso)s?_tempora\w+ temporals"
        r" rochers? rocche max_fac\w*"
        # Limbs and joints.
        r" toes? feet foot thighs? legs? arms? hands? hips? knees? knie bein[e]? been fuss"
        r" pieds? pies? piede mains? mano mao genoux? coude codo gomito muslos? cuisses? cosc[ei]a?"
        r" cox[ae]s? heup hofte? hoft anca voet fot calf calves limbs? mtp mcp"
        r" bras brazos? bracos? bracci[oa] gamb[ae] pernas? heel ferse talon pols kna kne bark diz"
        r" стоп[аы] кист[ьи] caput\s(radii|tali|ulnae|costae)",
        r"polytr politr multitr ganzk helkrop lichaam aort aorc caroti karoti tsa\b supra_aort"
        r" facial maxil mascell massiccio mandib dent[aei] sinus sinos paranas nasal"
        r" orbit(?!o_meat)"
        r" petro[su] mastoid penasco rotsbe bihul bihal zatok пазух орбит височн челюст ansi[gk]t"
        r" femur femor femoral hum[ae]r omer[oa] radius radial radio\b ulna fibul tibia peron"
        r" talus meta[ct]ar shoulder elbow wrist ankle finger thumb forearm extrem clavic scapul"
        r" epaule hanche poignet cheville jambe hombro cadera rodilla tobillo muneca pierna"
        r" spalla ginocch cavigli polso ombro joelho quadril schouder elleboog enkel skulder axel"
        r" huft hueft ellenbog ellbog knie breast mamma бедр плеч колен runoff run_off"
        r" cond[yi]l kondyl cal[ck]ane patell axill brachial subclav cochle kolan biodr голен",
        r"body korper koerper gesicht gezicht nebenhoh nebenhoeh felsenbein kiefer zahn kaak"
        r" schulter schenkel gelenk gewricht oberarm unterarm femur humerus radiusk huftk hueftk"
        r" facial 全身 顔 副鼻腔 鼻窦 眼 側頭骨 颞骨 骨頭 骨头 股 膝 肩 歯 肢",
    ),
}

_OF_THE_HEAD = {"head", "cerebellum", "circleofwillis", "scalp", "back", OTHER}
#: The standard's own terms, for a part that the lists above lack.
STANDARD_PARTS = Vocabulary(" ".join(f"{part}s?" for part in sorted(BODY_PARTS - _OF_THE_HEAD)))

_HEAD = "head|brain|skull|vertex|base|basis|kopf|schadel|schaedel|scheitel|cct|tete|crane|cabeza"
_HEAD += "|craneo|cabeca|cranio|testa|hoofd|schedel|huvud|hode|hoved"
_STILL_HEAD = (
    rf"{_HEAD}|cereb\w+|cerve\w+|\w*hirn|enc[e]\w+|top|foramen|bone|knochen|\w*contrast\w*|km"
    r"|with\w*|r[o]?utin\w|rotina|control\w*|urgen\w+|rule|r|exclude|eval\w*|assess|\d+"
    r"|c\d*|iv|w|wo|cta|angio\w*|perf\w*|adult\w*|mpr|recon\w*"
)
#: "Skull base to ...", "head and ...", "head of ...": whatever follows, it is not the head alone.
BEYOND_HEAD = Vocabulary(
    rf"({_HEAD})\s(to|thru|through|bis|tot|till?|jusqu\w*|hasta|ate|fino|al?|aux?"
    rf"|and|und|et|y|e|en|och|og|of|du|de|del|della|do|da)\s(?!(the\s|zum\s)?({_STILL_HEAD})\b)\w+"
)
