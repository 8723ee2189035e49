from doe_rl.cli.options import JsonOption
from doe_rl.cli.output import print_json, print_table


def command(as_json: JsonOption = False) -> None:
    """List the shipped experiments, agents and rig files."""
    from doe_rl.envs.registration import environment_id
    from doe_rl.support.settings import read_toml
    from doe_rl.support.shipped import shipped_files

    experiments, agents, rigs = (
        {name: {"description": read_toml(path).get("description", ""), "file": path} for name, path in files.items()}
        for files in (shipped_files("envs"), shipped_files("agents"), shipped_files("rigs"))
    )
    for name, entry in experiments.items():
        entry["id"] = environment_id(name)
    if as_json:
        print_json({"experiments": experiments, "agents": agents, "rigs": rigs})
        return
    print_table(
        ["experiment", "Gymnasium id", ""], [(name, x["id"], x["description"]) for name, x in experiments.items()]
    )
    for kind, entries in (("agent", agents), ("rig", rigs)):
        print_table([kind, ""], [(name, entry["description"]) for name, entry in entries.items()])
    shelf = next(iter(experiments.values()))["file"].parent
    print(f"To start your own, run `doe-rl new NAME`, or copy a file from {shelf}")
