"""Whole chromatograms: how many compounds `resolve_peaks` finds, and how good their areas are."""




