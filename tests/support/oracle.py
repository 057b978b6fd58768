"""The metrics and the acceptance rules in their plain forms, sharing no code with daic."""

import json

import numpy as np
from scipy import ndimage, special, stats

from daic.model.network import BUNDLED_FILE

MODEL = json.loads(BUNDLED_FILE.read_text())


def view(values, center, width):
    return np.rint(np.clip((values - (center - width / 2)) * 255 / width, 0, 255)).astype(np.uint8)


def metrics(reference, test):
    visible = (reference > 0) & (reference < 255)
    a, b = reference.astype(float), test.astype(float)
    ga, gb = (ndimage.sobel(each, 1) + 1j * ndimage.sobel(each, 0) for each in (a, b))
    ma, mb = np.abs(ga), np.abs(gb)
    theta = np.where((ma == 0) != (mb == 0), np.pi / 2, np.abs(np.angle(ga * gb.conj() + 0.0)))

    weight = ndimage.gaussian_filter(np.maximum((ma + mb) / 2 - 100, 0), 2)[visible]
    direction = ((1 + np.cos(theta)) / 2)[visible]
    gdsim = np.average(direction, weights=weight) if weight.any() else 1.0

    def sigmoid(delta, k, s):
        return (1 + np.exp(k * (1 - s))) / (1 + np.exp(k * (delta - s)))

    strength = sigmoid((np.minimum(ma, mb) / 4 + 1) / (np.maximum(ma, mb) / 4 + 1), -11, 0.7)
    edges = np.sqrt(strength * sigmoid(1 - theta / np.pi, -24, 0.8))[visible]
    bins = np.round(ma[visible] / 4).astype(int)
    epm = np.average(edges, weights=-np.log2(np.bincount(bins)[bins] / len(bins)))

    ua, ub, aa, bb, ab = (ndimage.uniform_filter(each, 8) for each in (a, b, a * a, b * b, a * b))
    c1, c2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    ssim = (2 * ua * ub + c1) * (2 * (ab - ua * ub) + c2)
    ssim /= (ua**2 + ub**2 + c1) * (aa + bb - ua**2 - ub**2 + c2)
    return {"gmw_gdsim": gdsim, "epm": epm, "mssim": ssim[visible].mean()}


def broken_rules(original, other, network="jpeg2000", max_error=24):
    """Takes HU. It allows for the 1e-5 by which daic's single-precision metrics may differ."""
    broken = ["max_error"] * bool(np.abs(original - other.astype(float)).max() > max_error)
    network, judged = MODEL["networks"][network], False
    for window in MODEL["windows"]:
        a, b = (view(each, window["center"], window["width"]) for each in (original, other))
        if np.count_nonzero((a > 0) & (a < 255)) < 256:
            continue
        judged, joint = True, np.log(network["priors"])
        for name, value in metrics(a, b).items():
            node = network["windows"][window["name"]][name]
            feature = -np.log(max(1 - value - 1e-5, 1e-9))
            joint += stats.norm.logpdf(feature, node["means"], np.sqrt(node["variance"]))
            broken += [f"floor:{window['name']}:{name}"] * bool(feature < node["means"][1])
        broken += [f"posterior:{window['name']}"] * bool(special.softmax(joint)[2] < 0.95)
    return broken if judged else [*broken, "no_verdict"]
