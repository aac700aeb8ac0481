"""PopulationSim's settings: the files that they cascade through, the folders of their tables, and their checks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.yaml_file import valued
from popopt.formats.inputs import Files, Places
from popopt.model.losses import require_positive

REQUIRED = {
    "geographies": list, "seed_geography": str, "input_table_list": list, "household_weight_col": str,
    "household_id_col": str, "total_hh_control": str,
}  # fmt: skip
LIMITS = (
    "min_expansion_factor", "max_expansion_factor",
    "absolute_lower_bound", "absolute_upper_bound", "absolute_lower_bounds", "absolute_upper_bounds",
)  # fmt: skip
_SWITCHES = ("NO_INTEGERIZATION_EVER", "USE_HARD_CONSTRAINTS", "GROUP_BY_INCIDENCE_SIGNATURE", "inherit_settings")
_HONOURED = (
    *REQUIRED, *LIMITS, *_SWITCHES, "control_file_name", "repop_control_file_name", "data_dir", "include_settings",
    "output_synthetic_population", "output_tables", "models", "run_list", "rng_base_seed",
)  # fmt: skip
# They steer its solvers, its processes and its logs, and say nothing of the population.
_OF_ITS_MACHINERY = (
    "INTEGERIZE_WITH_BACKSTOPPED_CONTROLS", "SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS", "USE_SIMUL_INTEGERIZER", "USE_CVXPY",
    "USE_NUMBA", "NUMBA_PRECISION", "INTEGERIZER_TIMEOUT", "CVX_SOLVER", "MAX_BALANCE_ITERATIONS_SIMULTANEOUS",
    "MAX_BALANCE_ITERATIONS_SEQUENTIAL", "MAX_DELTA", "MAX_GAMMA", "trace_geography", "resume_after", "multiprocess",
    "multiprocess_steps", "num_processes", "slice_geography", "fail_fast", "cleanup_pipeline_after_run", "chunk_size",
    "pipeline_file_name", "checkpoints", "strict", "mem_tick", "memory_profile", "total_per_control",
)  # fmt: skip


def is_populationsim(settings: dict[str, Any]) -> bool:
    return bool(
        {"input_table_list", "geographies", "seed_geography", "inherit_settings", "include_settings"} & set(settings)
    )


@dataclass(frozen=True)
class Configuration:
    settings: dict[str, Any]
    name: str  # of its first file
    root: Path  # the project's folder, in which PopulationSim would be started
    config_folders: Sequence[Path]
    data_folders: Sequence[Path]

    @property
    def steps(self) -> list[str]:
        listed = self.settings.get("run_list")
        steps = listed.get("steps") if isinstance(listed, dict) else self.settings.get("models")
        return [str(step) for step in steps] if isinstance(steps, list) else []

    def runs(self, step: str) -> bool:
        """Whether PopulationSim would run this step. Where none is listed, all are taken to run."""
        return not self.steps or any(own.partition(".")[0].lstrip("_") == step for own in self.steps)

    def argument(self, step: str, name: str) -> str | None:
        """As in ``expand_households.repop;append`` and ``input_pre_processor.table_list=more``."""
        for own in self.steps:
            if own.partition(".")[0] == step:
                for key, _, value in (part.strip().partition("=") for part in own.partition(".")[2].split(";")):
                    if key == name:
                        return value
        return None

    @property
    def table_list(self) -> str:
        return self.argument("input_pre_processor", "table_list") or "input_table_list"

    def config_file(self, name: Any) -> Path:
        return _first_that_has(self.config_folders, str(name))

    def data_file(self, name: Any) -> Path:
        return _first_that_has(self.data_folders, str(name))


def _first_that_has(folders: Sequence[Path], name: str) -> Path:
    paths = [folder / name.replace("\\", "/") for folder in folders]
    return next(filter(Path.exists, paths), paths[-1])


def read_configuration(path: Path, places: Places, files: Files) -> Configuration:
    folder = Path(os.path.abspath(path)).parent
    root = _root_of(folder)
    # Unless told otherwise, configs/HH inherits from configs, and so does configs_mp.
    usual = [folder, *(parent for parent in folder.parents if root in parent.parents), root / "configs"]
    folders = list(dict.fromkeys([folder, *(Path(os.path.abspath(own)) for own in places.config or usual)]))
    settings = _cascade(path.name, folders, files, [])
    for key in (*LIMITS, *_SWITCHES, "rng_base_seed"):
        if key in settings:
            settings[key] = valued(settings[key])
    if not places.config and not {"inherit_settings", "include_settings"} & set(settings):
        folders = [folder]
    data = places.data or [root / str(settings.get("data_dir") or "data"), root / "data"]
    return Configuration(settings, path.name, root, folders, data)


def _root_of(folder: Path) -> Path:
    """The folder that holds ``configs``, also for settings in ``configs/HH``."""
    if not (folder.parent / "data").is_dir() and folder.parent.name.lower().startswith("config"):
        return folder.parent.parent
    return folder if (folder / "data").is_dir() and not (folder.parent / "data").is_dir() else folder.parent


def _cascade(name: str, folders: Sequence[Path], files: Files, seen: list[Path]) -> dict[str, Any]:
    """The first file of this name, filled in from those that it includes or inherits from."""
    name = name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml"
    paths = [folder / name for folder in folders if (folder / name).is_file() and folder / name not in seen]
    if not paths:
        raise InputError(
            f"{seen[-1].name} takes settings from {name}, and none that was not read already is in "
            f"{labels.some(folders)}. Name its folder with --config."
        )
    settings: dict[str, Any] = {}
    for path in paths:
        seen.append(path)
        own = files.settings(path)
        if included := valued(own.get("include_settings")):
            own = _cascade(str(included), folders, files, seen) | own
        settings = own | settings
        inherited = valued(own.get("inherit_settings"))
        if isinstance(inherited, str) and not included:
            return _cascade(inherited, folders, files, seen) | settings
        if inherited is not True:
            break
    return settings


def check_settings(configuration: Configuration, findings: Findings) -> None:
    settings, name = configuration.settings, configuration.name
    for key, kind in REQUIRED.items():
        key = configuration.table_list if key == "input_table_list" else key
        if not isinstance(settings.get(key), kind):
            remedy = f"Add it, as {'a list' if kind is list else 'a name'}."
            if close := labels.nearest(key, set(settings) - set(_HONOURED), 0.8):
                remedy = f"Is {close!r} meant for it?"
            elif settings.get("inherit_settings"):
                remedy = "Name the folder that it inherits from with --config."
            findings.error(f"{name} needs `{key}`. {remedy}")
    for key in LIMITS:
        if settings.get(key) is not None:
            with findings.collect(name):
                require_positive(key, settings[key], or_zero=True)
    for key in _SWITCHES[:-1]:
        if isinstance(settings.get(key), str):
            findings.error(f"{name}: `{key}` cannot be {settings[key]!r}. Give True or False, without quotes.")
    findings.raise_errors()
    specs = settings[configuration.table_list]
    if not all(isinstance(spec, dict) and isinstance(spec.get("tablename"), str) for spec in specs):
        raise InputError(f"{name}: each entry of `input_table_list` needs a `tablename` and a `filename`.")
    if (seed := settings["seed_geography"]) not in settings["geographies"]:
        raise InputError(f"{name}: no geography is called {seed!r}. {labels.suggest(seed, settings['geographies'])}")


def report_idle_settings(configuration: Configuration, of_tables: list[str], files: Files) -> None:
    unread = [key for key in configuration.settings if key not in (*_HONOURED, configuration.table_list)]
    if machinery := [key for key in unread if key in _OF_ITS_MACHINERY]:
        files.notes.append(f"{configuration.name}: these steer PopulationSim's own machinery: {', '.join(machinery)}.")
    hints = []
    for key in (*(key for key in unread if key not in _OF_ITS_MACHINERY), *of_tables):
        close = labels.nearest(key, _HONOURED, 0.88)
        hints.append(f"{key} (did you mean {close}?)" if close else str(key))
    if hints:
        files.findings.warn(f"{configuration.name}: these settings have no effect: {', '.join(hints)}.")
