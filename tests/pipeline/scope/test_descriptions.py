"""Both sides of the head-scope rule, in wordings made up in the style of scanner consoles."""

from datetime import date
from types import SimpleNamespace

import pytest
from pydicom import Dataset

import daic
from daic.errors import ImageError
from daic.pipeline.released_reasons import code_of
from daic.pipeline.scope import coverage
from daic.reasons import ReasonCode
from tests.support.images import ct

HEADS = """
Head^01_HeadRoutine (Adult) | Head Routine  5.0  H31s
Head^1_HeadSeq (Adult) | HeadSeq  4.8  H37s
CT HEAD W/O CONTRAST | AX 5MM STD
CT HEAD WO IV CONTRAST | BONE 2.5MM
CT BRAIN WITHOUT CONTRAST | Brain 5.0 Hr40 3 ax
CT Head w/ + w/o | POST CONTRAST 5mm
1.1 ROUTINE HEAD HELICAL | Recon 2: HEAD 2.5 SOFT
CT HEAD STROKE ALERT | NON CON HEAD
CT HEAD TRAUMA | THIN BONE PLUS 0.625
CT BRAIN C- | BRAIN, iDose (3)
Brain Helical /Head | Head 0.5 FC26 AIDR 3D STD
CTHEAD | Head 3.0 J30s 2
CT_BRAIN_PLAIN | PLAIN 5/5 ASIR-V 40%
CT Head | Skull base to vertex
CT Head | Foramen magnum to vertex 5mm
CT Brain | Posterior fossa 2.5
CT Head for headache | Whole brain 1.0
CT HEAD SHUNT CHECK | HEAD FIRST SUPINE AXIAL
CT Head post op | Head iMAR 1.0 Hr38
CT Head r/o bleed | SOFT TISSUE 3x3
PORTABLE CT HEAD | Axial brain low dose
NCCT BRAIN | Plain thin
CT Skull | Bone window 1.25
CT HEAD, FALL ON ANTICOAGULANT | HEAD STD AX
Kopf^01_Schaedel_nativ (Erwachsener) | Schaedel nativ  4.0  H30s
CT Schädel nativ | Weichteil 5 mm tra
CCT nativ | Knochenfenster 1,0 Hr64
CCT mit KM | Schädel KM 3.0 MPR tra
CT des Kopfes | Kopf nativ 0,75
CT Schädel Blutungsausschluss | Hirn WT 4mm
CT Neurokranium | Gehirn nativ
Kraniale Computertomographie | Schädel Spirale
SCANNER CEREBRAL SANS INJECTION | CRANE SANS IV
TDM CRÂNE | Parenchyme 2,5 mm
TDM cérébrale sans et avec injection | Encéphale IV+
Scanner encéphalique | Crâne filtre osseux
Tête^Crane_Routine (Adulte) | Crane SPC 1.0 H20f
TDM du cerveau | COUPES FINES
TC DE CRÁNEO SIN CONTRASTE | CRANEO SIMPLE 5MM
TAC CEREBRAL | Cerebro s/c
TAC de cabeza | Ventana ósea
TC craneal urgente | Partes blandas 3.0
TOMOGRAFIA DE ENCEFALO | CEREBRO CON CONTRASTE
TC DE CRÂNIO | SEM CONTRASTE
TOMOGRAFIA COMPUTADORIZADA DO CRANIO | VOL PARTES MOLES
TC CRANIOENCEFÁLICA | Crânio s/ contraste
Cabeça^CRANIO_ROTINA (Adulto) | CRANIO OSSO 1.0 H70h
TC ENCEFALO SENZA MDC | Encefalo basale
TC CRANIO (CAPO) SMDC | Cranio osso 1.25
TAC cerebrale | Senza mezzo di contrasto
Testa^Encefalo_Seq (Adulto) | Encefalo 4.8 H31s
CT hersenen | Blanco 5mm
CT schedel zonder contrast | Schedel bot 1.0
CT cerebrum | Hersenen weke delen
TK głowy bez kontrastu | Głowa 2.5 mm
TK mózgu | Okno kostne
CT hjärna utan kontrast | Hjärna ax 5
CT af cerebrum | Hoved uden kontrast
CT caput | Hode uten kontrast
BEYİN BT | Kontrastsız beyin
CT mozku nativně | Mozek 3.0
КТ головного мозга | Голова 1.25
КТ головы без контраста | Мягкие ткани
頭部CT | 頭部単純 5mm
头颅CT平扫 | 颅脑 5.0
Pään TT | Head natiivi
Koponya CT | Brain nativ
CT Head | Head +C5mm
CT Head | Head C- 3.0
CT Brain | Orbitomeatal 5mm
TC cranio | Cervello
TDM crâne et cervelet | Sans IV
头颅CT | 卒中中心
"""
OTHERS = """
PET/CT SKULL BASE TO MID THIGH | CT 3.75
CT skull to knees | Axial 3mm
Vertex to toes | CT WB 5.0 B30f
Eyes to thighs | Low dose 4mm
CT HEAD AND NECK W CONTRAST | AX 2.5
CT H&N | Soft 2.0
CT HEAD/C-SPINE WO | CSPINE BONE
CT Head + Csp | C SP 1.0 Br60
CT HEAD CAP TRAUMA | CAP 3mm
CT Head | Skull base to clavicles
CT Head | Skull base to carina
CT Head | Vertex to aortic arch
CT Head | C1-T1 bone
CT Head | Occiput to C7
CT BRAIN | LUNG 1.25
CT BRAIN CHEST ABDO PELVIS | Portal venous
Trauma^PanScan (Adult) | Body 3.0 Br40
CT femoral head | Left 1.0
CT radial head | Bone 0.6
CT humeral head | Axial
Head of pancreas | Arterial 2mm
CT metatarsal head | Bone thin
CT head of talus | 0.625
CT mandibular head | TMJ closed
CT Head | Liver 3 phase
CT Head | Kidneys delayed
CT Head | Larynx 1.0
CT Head | L-SPINE
CT Head | Heart calcium score
CT Head | Wrist rt
CT Head | Myeloma skeletal survey
CTA HEAD | Head 0.6 Hv40
CT HEAD | Circle of Willis angio
CT venogram brain | CTV 0.75
CT BRAIN PERFUSION | VPCT 5.0 H20f
CT Head | Stealth 1mm
CT Head | BrainLab protocol
RT Brain planning | 2mm mask
CT Head | DE Brain 80kV
Head phantom | Daily QA
Kopf-Hals mit KM | Weichteil 3.0
CT Schädel/HWS | HWS Knochen 1.0
Polytrauma Schädel bis Becken | Ganzkörper 5.0
CT Hüftkopf links | Knochen
CT Schädel | Oberbauch venös
CT Schädel | Lungenfenster
CT Schädel | Sprunggelenk re
CT Schädel | Bestrahlungsplanung
CT Pankreaskopf | arteriell
TDM tête et cou | Parties molles
SCANNER CRANE + TAP | TAP portal
TDM crâne rachis cervical | Os
Scanner tête fémorale | Hanche droite
TDM cérébrale | Poumons
TDM crâne | Bassin
Angioscanner cérébral | Polygone de Willis
TDM crâne | Troncs supra-aortiques
TC cabeza y cuello | Con contraste
TAC cráneo | Tórax mediastino
TC base de cráneo a muslos | Cuerpo entero
TC cabeza humeral | Hombro izq
TAC cráneo | Rodilla derecha
TC cráneo | Hígado trifásico
TC CRANIO E PESCOÇO | Partes moles
TC crânio | Coluna lombar
TC crânio | Joelho esquerdo
TC crânio | Bacia
TC cranio collo torace addome | Fase portale
TC encefalo | Polmone HR
TC testa del femore | Anca dx
TC cranio | Centratura radioterapia
CT hoofd-hals | Weke delen
CT hersenen | Buik portaal
CT schedel | Longen 1mm
TK głowy i szyi | Kontrast
TK głowy | Klatka piersiowa
TK głowy | Jama brzuszna
CT hjärna och halsrygg | Ben 1.0
CT hjärna | Buk venfas
Beyin ve boyun BT | Kontrastlı
CT mozku | Hrudník
КТ головы и шеи | Мягкие ткани
КТ головы | Грудная клетка
頭頸部CT | 造影
頭部CT | 胸部 肺野
头颅CT | 腹部平扫
Brain CT | 흉부
CT Head | C2 fracture
CT Head | Down to T4
CT Head/Nck | Soft
CT Head | Cspn
CT Head C/A/P | Venous
CT condylar head | Bone
CT Head | Coccyx
CT Head | Oesophagus
CT Kopf | Caput radii
TC cráneo | Brazo derecho
TK głowy | Kolano
頭部CT | 上肢
"""
COVERED = daic.Policy().model.scope


def refusal(header, assumed=None):
    facts = coverage.facts(
        SimpleNamespace(header=header, meta=Dataset()), None, assumed, date.today()
    )
    try:
        coverage.check_may_be_lossy(header)
        coverage.check_covered(header, facts, COVERED)
        coverage.check_ordinary(header, facts, ())
    except ImageError as error:
        assert error.code == code_of(error.reason) != ReasonCode.UNKNOWN
        return error.reason
    return None


@pytest.fixture(scope="module")
def described():
    header = ct(SpecificCharacterSet="ISO_IR 192")

    def describe(line, tag):
        header.StudyDescription, header.SeriesDescription = line.split(" | ")
        header.BodyPartExamined = tag
        return header

    return describe


@pytest.mark.parametrize("line", HEADS.strip().splitlines())
def test_a_head_is_in_scope(described, line):
    assert refusal(described(line, "HEAD")) is None
    assert refusal(described(line, "")) is None


@pytest.mark.parametrize("line", OTHERS.strip().splitlines())
def test_anything_else_is_not_whatever_the_tag_or_the_policy_says(described, line):
    assert refusal(described(line, ""))
    assert refusal(described(line, "HEAD"))
    assert refusal(described(line, ""), assumed="head")


@pytest.mark.parametrize("line", ["CT Neurokranium | nativ", "Koponya CT | 5mm", "CT | Routine"])
def test_an_unknown_word_needs_a_tag_or_an_assumption(described, line):
    assert refusal(described(line, "")) == ReasonCode.MODEL_NO_BODY_PART.sentence
    assert refusal(described(line, ""), assumed="head") is None


def test_the_head_series_of_a_wider_study_must_say_so_twice(described):
    assert refusal(described("CT HEAD AND C-SPINE | Head 5mm", "HEAD")) is None
    assert refusal(described("CT HEAD AND C-SPINE | Head 5mm", ""))
    assert refusal(described("CT HEAD AND C-SPINE | Axial 5mm", "HEAD"))
