"""Describe what the installed islandpf offers to programs.

At a release, `python tests/releases/interface.py > tests/releases/VERSION.json` pins it. A pin is never made anew.
"""

import contextlib
import inspect
import io
import json
import logging
import re
import sys
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import typer

import islandpf as ipf
from islandpf import cli

FLOWS = [1120.0, 1160.0, 963.0]


def printed(*words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        assert cli.execute([str(word) for word in words]) == 0, words
    return out.getvalue()


def first_words(text):
    return re.findall(r"^([a-z][\w-]+) ", text, re.MULTILINE)


def arguments(function):
    """Each by name: its position if it may be given by one, and its default or "required"."""
    described = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is parameter.VAR_KEYWORD:
            described["**"] = "any"
        elif parameter.kind is parameter.VAR_POSITIONAL:
            described["*"] = "any"
        else:
            default = "required" if parameter.default is parameter.empty else repr(parameter.default)
            described[name] = f"{default}" if parameter.kind is parameter.KEYWORD_ONLY else f"#{position} {default}"
    return described


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def name(thing):
    described = {"module": thing.__module__}
    if not inspect.isclass(thing):
        return described | {"arguments": arguments(thing)}
    if issubclass(thing, BaseException):
        return described | {"bases": dict.fromkeys((base.__name__ for base in thing.__mro__), True)}
    described["arguments"] = arguments(thing)
    if thing.__module__ != "islandpf.models.distributions":  # Of a distribution, only the constructor is public.
        members = {key: inspect.getattr_static(thing, key) for key in public(thing)}
        described["members"] = {
            key: {"arguments": arguments(member)} if inspect.isfunction(member) else {}
            for key, member in members.items()
        }
    return described


def commands():
    return {
        title: {
            "/".join(flag.opts + flag.secondary_opts): {
                "default": "required" if flag.required else repr(flag.default),
                "takes a value": not getattr(flag, "is_flag", False),
                "variable": flag.envvar,
            }
            for flag in command.params
        }
        for title, command in typer.main.get_command(cli.app).commands.items()
    }


def models():
    described = {}
    for title in first_words(printed("models")):
        kind = type(ipf.load_model(title))
        described[title] = {
            "class": f"{kind.__module__}.{kind.__name__}",
            "parameters": {key: repr(value) for key, value in kind.defaults.items()},
            "simulated": list(ipf.simulate(title, 1, seed=1)),
            "columns": list(ipf.run(title, [None], particles=2, seed=1).columns),
        }
    return described


def methods():
    described = {}
    for line in printed("methods").splitlines()[2:]:
        title, _, rules, *_ = re.split(r"\s{2,}", line.strip())
        result = ipf.run("local-level", FLOWS, method=title, seed=1)
        defaults = {key: result.summary()[key] for key in ("options", "particles", "islands", "exchange")}
        described[title] = defaults | {"columns": list(result.columns), "rules": dict.fromkeys(rules.split(", "), True)}
    return described


def keys(content):
    """The names in some JSON, at every depth."""
    if isinstance(content, list | tuple) and content:
        return keys(content[0])
    return {key: keys(value) for key, value in content.items()} if isinstance(content, dict) else {}


def outputs(folder, cluster):
    """The header of every table that a command writes, and the keys of every summary."""
    data, summary = folder / "flows.csv", folder / "summary.json"
    data.write_text("y\n" + "\n".join(map(str, FLOWS)))
    job = data, "--model", "local-level", "--particles", 300, "--seed", 1, "--summary", summary
    extras = "--quantiles", "0.05,0.5", "--predict", "--lag", 1
    extras += "--sample", folder / "sample.csv", "--smoothed", folder / "smoothed.csv"
    chains = "--bounds", "level_var=1,9000", "--draws", 8, "--burn-in", 0, "--out", folder / "fit.csv"
    headers, summaries = {}, {}
    for title, words in {
        "run": ["run", *job],
        "run with extras": ["run", *job, *extras],
        "submit": ["submit", *job, "--to", cluster.address, "--stream", "pinned"],
        "compare": ["compare", *job, "--grid", "level_var=1,2"],
        "fit": ["fit", *job, *chains],
    }.items():
        headers[title] = printed(*words).splitlines()[0]
        summaries[title] = keys(json.loads(summary.read_text()))
    headers |= {stem: (folder / f"{stem}.csv").read_text().splitlines()[0] for stem in ("sample", "smoothed", "fit")}
    headers["results"] = printed("results", "pinned", "--to", cluster.address).splitlines()[0]
    status = json.loads(printed("status", "--json", "--to", cluster.address))
    status["streams"] = [stream | {"placement": None} for stream in status["streams"] if stream["name"] == "pinned"]
    cluster.remove("pinned")
    return {"headers": headers, "summaries": summaries | {"status": keys(status)}}


def attributes(cluster):
    """Those that instances have, and their classes do not show."""
    with ipf.Filter("local-level", particles=10, seed=1) as stream:
        things = [stream, stream.update(1000.0), cluster, ipf.run("local-level", FLOWS, particles=10, seed=1)]
    things.append(ipf.compare("local-level", FLOWS, grid={"level_var": [1, 2]}, particles=10, seed=1))
    things.append(ipf.fit("local-level", FLOWS, bounds={"level_var": (1, 9000)}, draws=8, burn_in=0, particles=10))
    things += [things[3].traffic, things[4].running]
    return {type(thing).__name__: dict.fromkeys(public(thing), True) for thing in things}


def describe(cluster):
    with tempfile.TemporaryDirectory() as folder:
        described = {
            "names": {title: name(getattr(ipf, title)) for title in dir(ipf)},
            "attributes": attributes(cluster),
            "commands": commands(),
            "models": models(),
            "methods": methods(),
            "experiments": dict.fromkeys(first_words(printed("reproduce"))[1:], True),
            **outputs(Path(folder), cluster),
        }
    return msgspec.to_builtins(described, enc_hook=np.generic.item)


if __name__ == "__main__":
    logging.getLogger("islandpf").setLevel(logging.ERROR)
    with ipf.local_cluster(1) as running:
        json.dump(describe(running), sys.stdout, indent=1)
        print()
