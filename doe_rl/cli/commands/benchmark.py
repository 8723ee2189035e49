import math
from pathlib import Path
from typing import Annotated, Any

import typer

from doe_rl.cli.options import (
    ColumnOption,
    ExperimentArgument,
    JsonOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    overrides_from,
)
from doe_rl.cli.output import print_json, print_table, warn

_POLICY_HELP = (
    "A run, or RUN:network for its network alone; random, greedy, replan, optimised or exhaustive; monotonic, "
    "constant-amplitude, rising-amplitude, constant, a protocol of the experiment, or 'standard' for all of those; a "
    "loading table; or your own FILE.py or MODEL.zip. The first is the reference."
)
_COLUMNS = {
    "information": ("information [nat]", ".2f"),
    "goal": ("goal [nat]", ".2f"),
    "spce": ("sPCE [nat]", ".2f"),
    "snmc": ("sNMC [nat]", ".2f"),
    "prediction_rmse": ("prediction RMSE", ".4g"),
    "right_model": ("right model [%]", ".1f"),
    "risk": ("past a limit [%]", ".1f"),
    "error": ("error [%]", ".3g"),
    "coverage": ("coverage [%]", ".1f"),
    "blind_nse": ("blind NSE", ".6f"),
    "kl": ("own KL [nat]", ".2f"),
    "ms_per_decision": ("ms per decision", ".2g"),
}
_PAIRED = ("information", "goal", "spce", "error", "blind_nse")


def command(
    experiment: ExperimentArgument,
    more_policies: Annotated[list[str] | None, typer.Argument(metavar="", hidden=True)] = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="NAME|RUN|FILE...", help=_POLICY_HELP)] = None,
    pool: Annotated[
        list[Path] | None, typer.Option(metavar="DATA...", help="Replay the policies on these measured specimens.")
    ] = None,
    episodes: Annotated[int, typer.Option(min=2, help="Simulated specimens per policy.")] = 200,
    contrasts: Annotated[int | None, typer.Option(min=0, help="Draws for the sPCE and sNMC bounds.")] = None,
    seed: SeedOption = 0,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder in runs/.")] = None,
    scheduler: SchedulerOption = None,
    columns: ColumnOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare policies on the same unseen specimens."""
    from doe_rl.agents.runs import is_run
    from doe_rl.experiments.experiment import load_experiment
    from doe_rl.support.parallel import cluster
    from doe_rl.support.storage import fresh_folder
    from doe_rl.workflows.benchmark import benchmark

    chosen = load_experiment(experiment, overrides_from(settings, columns))
    # `--pool a.csv b.csv` and `--policy a b` leave all but the first as arguments.
    files = [Path(name) for name in more_policies or [] if pool and _is_lab_file(Path(name))]
    named = [*(policy or []), *(name for name in more_policies or [] if Path(name) not in files)]
    policies = named or [*([experiment] if is_run(experiment) else []), "greedy", "random", "standard"]
    folder = out or fresh_folder(f"benchmark-{Path(chosen.name).name}")
    with cluster(scheduler):
        result = benchmark(
            chosen,
            policies,
            episodes=episodes,
            seed=seed,
            out=folder,
            progress=True,
            contrasts=contrasts,
            pool=pool and [*pool, *files],
        )
    warn(result["warnings"])
    if as_json:
        print_json({**result, "out": folder})
        return
    if "drawings" in result:
        from doe_rl.cli.output_one_reading import print_campaigns

        print_campaigns(result)
    elif pool:
        _print_replay(result)
        print(f"Wrote {folder}.")
        return
    else:
        _print_tables(result)
    print(f"Wrote {folder}. See it with: tensorboard --logdir {folder}")


def _is_lab_file(path: Path) -> bool:
    return bool(path.suffix) and path.suffix.lower().partition(":")[0] not in (".py", ".zip") and not path.is_dir()


def _print_replay(result: dict[str, Any]) -> None:
    rows = [
        [name, f"{x['rmse']:.3g}", f"{x['ratio']:.2f}", ", ".join(x["chosen"]) or f"{x['choices']} different choices"]
        for name, x in result["policies"].items()
    ]
    title = f"{result['specimens']} of {result['pool']} measured tests, judged on the others"
    print_table(["policy", f"RMSE {result['unit']}".strip(), "over that of a fit to all", "tests"], rows, title=title)


def _print_tables(result: dict[str, Any]) -> None:
    policies, reference = result["policies"], result["reference"]
    columns = {key: column for key, column in _COLUMNS.items() if key in policies[reference]}
    rows = [
        [name, *(_number(x[key]["mean"], style) for key, (_, style) in columns.items())] for name, x in policies.items()
    ]
    title = f"{result['experiment']}: means over {result['episodes']} simulated specimens"
    print_table(["policy", *(label for label, _ in columns.values())], rows, title=title)
    paired, matching = (
        [key for key in _PAIRED if key in columns],
        ["specimens_saved", "specimens_to_match", "decisions_to_match"],
    )
    rivals = [
        [name, *(_difference(x["difference"][key]) for key in paired), *(_needed(x, key) for key in matching)]
        for name, x in policies.items()
        if name != reference
    ]
    if rivals:
        header = ["policy", *(columns[key][0] for key in paired), *(key.replace("_", " ") for key in matching)]
        print_table(header, rivals, title=f"Paired differences from {reference}, with 95 % intervals")
    for key in ("prediction_rmse", "right_model", "risk"):
        if key in columns and "under" in policies[reference]:
            _print_side_by_side(result, key)


def _print_side_by_side(result: dict[str, Any], key: str) -> None:
    policies, reference, (label, style) = result["policies"], result["reference"], _COLUMNS[key]

    def cell(name: str, item: dict[str, Any]) -> str:
        paired = "" if name == reference else f" ({_difference(item['difference'][key])})"
        return _number(item[key]["mean"], style) + paired

    rows = [[name, *(cell(name, item) for item in (x, *x["under"].values()))] for name, x in policies.items()]
    header = ["policy", "the fitted model", *policies[reference]["under"]]
    print_table(header, rows, title=f"{label}, by the model that specimens follow")


def _number(value: float | None, style: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, style)


def _difference(item: dict[str, float | None]) -> str:
    mean, high = item["mean"], item["high"]
    return "-" if mean is None or high is None else f"{mean:+.3g} ± {high - mean:.2g}"


def _needed(item: dict[str, Any], key: str) -> str:
    if key not in item or item["information"]["mean"] is None:
        return "-"
    if isinstance(saved := item[key], dict):
        style = ".0f" if abs(saved["mean"] or 0.0) >= 10.0 else ".2g"
        ends = (_number(saved[end], style) for end in ("low", "high"))
        return "out of reach" if saved["mean"] is None else f"{saved['mean']:+{style}} ({' to '.join(ends)})"
    return "out of reach" if item[key] is None else f"{item[key]:.3g}"
