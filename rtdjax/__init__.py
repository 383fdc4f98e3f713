"""Flow models, their parameters and how far to trust them, from tracer records.

Importing rtdjax turns on JAX's 64-bit floats. Everything else is imported when first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rtdjax.errors import InputError
from rtdjax.precision import turn_on_64_bits
from rtdjax.version import __version__

turn_on_64_bits()

if TYPE_CHECKING:
    from rtdjax.analysis.deconvolution import Deconvolution, deconvolve
    from rtdjax.analysis.excitation import Design, design
    from rtdjax.analysis.likelihood import log_likelihood
    from rtdjax.analysis.mixing import Attenuation, attenuation, indices
    from rtdjax.analysis.off_specification import OffSpecification, off_specification
    from rtdjax.analysis.plant_mixing import mixing_time, trace_lots
    from rtdjax.analysis.prediction import Validation, band, validate
    from rtdjax.analysis.probe_design import ProbeDesign
    from rtdjax.analysis.profiles import Profile, Profiles, profile
    from rtdjax.analysis.reaction import Reaction, react, reacting_outlet
    from rtdjax.analysis.resampling import Bootstrap, bootstrap
    from rtdjax.analysis.sampling import Samples, sample
    from rtdjax.batches.batch import Batch, fit_many
    from rtdjax.data.experiment import Experiment
    from rtdjax.data.findings import Finding
    from rtdjax.data.preparation import prepare
    from rtdjax.data.record import Note, Record
    from rtdjax.fitting.fit import fit
    from rtdjax.fitting.plain_objective import Objective, objective
    from rtdjax.fitting.ranking import Ranking, compare
    from rtdjax.fitting.result import Fit
    from rtdjax.fitting.storage import load
    from rtdjax.models.base import Element, Model, Moments
    from rtdjax.models.chests import Chest, ChestRecirculating
    from rtdjax.models.column import Column
    from rtdjax.models.column_kinetics import (
        FirstOrderColumn,
        FreundlichColumn,
        LangmuirColumn,
        LinearSorptionColumn,
        MonodColumn,
    )
    from rtdjax.models.densities import DensityElement, Gaussian, Lognormal, Zusatz
    from rtdjax.models.dispersion import (
        DispersionClosedClosed,
        DispersionClosedOpen,
        DispersionFixedInlet,
        DispersionOpenOpen,
        MatrixDiffusion,
        TwoRegion,
    )
    from rtdjax.models.elements import Bypass, Delay, Laminar, Tank, Tanks
    from rtdjax.models.equations import ODE
    from rtdjax.models.expression import parse_model
    from rtdjax.models.flowsheet import Flowsheet
    from rtdjax.models.networks import Parallel, Recycle, Series
    from rtdjax.models.parameters import parameter
    from rtdjax.models.plant import Plant
    from rtdjax.models.weights import trainable
    from rtdjax.numerics.cache import use_cache
    from rtdjax.problems.moment_method import MomentEstimate, moments
    from rtdjax.reading.inspection import Inspection, inspect
    from rtdjax.reading.read import read
    from rtdjax.search.genetic import Genetic
    from rtdjax.simulation.engines import Diffrax
    from rtdjax.simulation.linearisation import state_space
    from rtdjax.simulation.simulate import simulate
    from rtdjax.structure.discovery import Discovery, discover
    from rtdjax.structure.matrices import Incidence, from_incidence, incidence
    from rtdjax.structure.trends import Episode, episodes
    from rtdjax.tracking.offline import Track, track
    from rtdjax.tracking.recursion import Estimates
    from rtdjax.tracking.resampling import Resampled, resample
    from rtdjax.tracking.tracker import Tracker
    from rtdjax.uncertainty.estimates import Band, Estimate

_EXPORTS = {
    "analysis.deconvolution": "Deconvolution deconvolve",
    "analysis.excitation": "Design design",
    "analysis.likelihood": "log_likelihood",
    "analysis.mixing": "Attenuation attenuation indices",
    "analysis.off_specification": "OffSpecification off_specification",
    "analysis.plant_mixing": "mixing_time trace_lots",
    "analysis.probe_design": "ProbeDesign",
    "analysis.prediction": "Validation band validate",
    "analysis.profiles": "Profile Profiles profile",
    "analysis.reaction": "Reaction react reacting_outlet",
    "analysis.resampling": "Bootstrap bootstrap",
    "analysis.sampling": "Samples sample",
    "data.experiment": "Experiment",
    "data.findings": "Finding",
    "data.preparation": "prepare",
    "reading.read": "read",
    "reading.inspection": "Inspection inspect",
    "data.record": "Note Record",
    "batches.batch": "Batch fit_many",
    "uncertainty.estimates": "Band Estimate",
    "fitting.fit": "fit",
    "search.genetic": "Genetic",
    "problems.moment_method": "MomentEstimate moments",
    "fitting.ranking": "Ranking compare",
    "fitting.result": "Fit",
    "fitting.storage": "load",
    "models.base": "Element Model Moments",
    "models.chests": "Chest ChestRecirculating",
    "models.column": "Column",
    "models.column_kinetics": (
        "FirstOrderColumn FreundlichColumn LangmuirColumn LinearSorptionColumn MonodColumn"
    ),
    "models.dispersion": (
        "DispersionClosedClosed DispersionClosedOpen DispersionFixedInlet DispersionOpenOpen "
        "MatrixDiffusion TwoRegion"
    ),
    "models.densities": "DensityElement Gaussian Lognormal Zusatz",
    "models.elements": "Bypass Delay Laminar Tank Tanks",
    "models.equations": "ODE",
    "models.expression": "parse_model",
    "models.flowsheet": "Flowsheet",
    "models.networks": "Parallel Recycle Series",
    "models.parameters": "parameter",
    "models.plant": "Plant",
    "models.weights": "trainable",
    "fitting.plain_objective": "Objective objective",
    "numerics.cache": "use_cache",
    "simulation.engines": "Diffrax",
    "simulation.linearisation": "state_space",
    "simulation.simulate": "simulate",
    "structure.discovery": "Discovery discover",
    "structure.matrices": "Incidence from_incidence incidence",
    "structure.trends": "Episode episodes",
    "tracking.offline": "Track track",
    "tracking.recursion": "Estimates",
    "tracking.resampling": "Resampled resample",
    "tracking.tracker": "Tracker",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = ["InputError", "__version__", *_HOMES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtdjax' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"rtdjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
