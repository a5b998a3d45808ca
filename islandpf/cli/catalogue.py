"""What there is to choose from."""

import inspect


def models() -> None:
    """List the built-in models."""
    from islandpf.cli import display
    from islandpf.models.library import BUILT_IN
    from islandpf.models.tracing import understand

    rows = []
    for name, kind in BUILT_IN.items():
        signature = understand(kind())[0].signature
        states, observed = (
            ", ".join(f"{v.name}[{v.width}]" if v.dims else v.name for v in variables)
            for variables in (signature.states, signature.observed)
        )
        parameters = " ".join(f"{key}={str(value).replace(' ', '')}" for key, value in kind.defaults.items())
        rows.append([name, (inspect.getdoc(kind) or "").split("\n")[0], states, observed, parameters])
    display.table(["model", "what it is", "states", "observed", "parameters"], rows)


def methods() -> None:
    """List the methods, with their exchange rules and options."""
    import msgspec

    from islandpf.cli import display
    from islandpf.filters.methods import METHODS

    rows = []
    for name, method in METHODS.items():
        options = " ".join(f"{key}={value}" for key, value in msgspec.structs.asdict(method.options()).items())
        rows.append([name, method.summary, ", ".join(method.exchanges), options])
    display.table(["method", "what it does", "--exchange (default first)", "--option"], rows)
