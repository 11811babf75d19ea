"""The paper's algorithm from `docs/upstream/`, loaded into the installed TensorLy."""

import importlib
from pathlib import Path

import tensorly.decomposition

FOLDER = Path(__file__).parents[1] / "docs/upstream/tensorly/decomposition"

tensorly.decomposition.__path__.append(str(FOLDER))
solver = importlib.import_module("tensorly.decomposition._parafac2_aoadmm")
constraints = importlib.import_module("tensorly.decomposition._constraints")
