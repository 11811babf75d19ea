"""PyMassSpec's peak table of the runs in a file, which it overwrites. It runs in its own Python.

The steps and their settings are those of PyMassSpec's user guide: smoothing, a top-hat baseline,
Biller and Biemann's detection, its two filters, and alignment by dynamic programming.
"""

import sys
import time

import numpy as np
from pyms.BillerBiemann import BillerBiemann, num_ions_threshold, rel_threshold
from pyms.DPA.Alignment import exprl2alignment
from pyms.DPA.PairwiseAlignment import PairwiseAlignment, align_with_tree
from pyms.Experiment import Experiment
from pyms.IntensityMatrix import IntensityMatrix
from pyms.Noise.Analysis import window_analyzer
from pyms.Noise.SavitzkyGolay import savitzky_golay_im
from pyms.Peak.Function import peak_sum_area
from pyms.TopHat import tophat_im


def experiment(name, run, seconds):
    matrix = IntensityMatrix((seconds + 1).tolist(), list(range(1, run.shape[1] + 1)), run)
    matrix = tophat_im(savitzky_golay_im(matrix), struct="1.5m")
    peaks = rel_threshold(BillerBiemann(matrix, points=9, scans=2), percent=2)
    peaks = num_ions_threshold(peaks, n=3, cutoff=max(window_analyzer(matrix.tic), 1))
    for peak in peaks:
        peak.area = peak_sum_area(matrix, peak)
    return Experiment(name, [peak for peak in peaks if peak.area])


def main(path):
    with np.load(path) as data:
        runs, seconds = data["runs"], data["seconds"]
    start = time.process_time()
    experiments = [experiment(str(i), run, seconds) for i, run in enumerate(runs)]
    pairs = PairwiseAlignment(exprl2alignment(experiments), 5.0, 0.3)
    aligned = align_with_tree(pairs, min_peaks=2)
    taken = time.process_time() - start

    areas, apexes = np.zeros((2, len(runs), len(aligned.peakpos[0])))
    spectra = np.zeros((runs.shape[2], areas.shape[1]))
    for name, peaks in zip(aligned.expr_code, aligned.peakpos, strict=True):
        for r, peak in enumerate(peaks):
            apexes[int(name), r] = np.nan if peak is None else peak.rt - 1
            if peak is not None:
                areas[int(name), r] = peak.area
                spectra[:, r] += np.array(peak.mass_spectrum.mass_spec)
    apexes = np.where(np.isnan(apexes), np.nanmedian(apexes, axis=0), apexes)
    np.savez(path, time=taken, areas=areas, spectra=spectra / spectra.sum(axis=0), apexes=apexes)


if __name__ == "__main__":
    main(sys.argv[1])
