from pathlib import Path
from typing import Annotated

import typer

from doe_rl.cli.options import ExperimentArgument, JsonOption, SchedulerOption, SetOption, overrides_from
from doe_rl.cli.output import print_json, print_table


def command(
    experiment: ExperimentArgument,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=[A,B,...]", help="Try each of these values of a dotted setting.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Train this many seeds of each, from 0.")] = 1,
    agent: Annotated[str, typer.Option(metavar="NAME|FILE", help="A shipped recipe or a TOML file.")] = "default",
    episodes: Annotated[int, typer.Option(min=2, help="Simulated specimens that grade each run.")] = 100,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/sweep-EXPERIMENT.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Keep the finished runs in --out.")] = False,
    scheduler: SchedulerOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Train several seeds and settings side by side."""
    from doe_rl.support.errors import UserError
    from doe_rl.support.parallel import cluster
    from doe_rl.workflows.sweep import sweep

    choices = overrides_from(vary)
    for key, values in choices.items():
        if not isinstance(values, list):
            raise UserError(f"""--vary {key}={values}: write a TOML list, such as [8, 24] or ["gumbel", "puct"].""")
    with cluster(scheduler):
        runs = sweep(
            experiment,
            out=out or Path("runs") / f"sweep-{Path(experiment).stem}",
            vary=choices,
            seeds=range(seeds),
            agent=agent,
            overrides=overrides_from(settings),
            episodes=episodes,
            resume=resume,
            progress=True,
        )
    if as_json:
        print_json({"runs": runs})
        return
    rows = [(item["run"], item["seed"], *item["settings"].values(), item["information"]["mean"]) for item in runs]
    print_table(["run", "seed", *choices, "information [nat]"], rows)
