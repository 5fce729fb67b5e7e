"""Everything that is public, a name a line, beside the list of it in surface.txt.

`python -m tests.surface` adds what is new to the list. With `--prune` it also drops what is gone,
which is only for names that no release has had.
"""

import dataclasses
import inspect
import re
import sys
import tempfile
import typing
from pathlib import Path

import click
import msgspec.inspect

import tocsin
import tocsin.river
from tests import surface_output
from tocsin.cli import tocsin as command_line
from tocsin.config import Config, load_config
from tocsin.delivery import Delivery
from tocsin.service.metrics import FAMILIES
from tocsin.service.on_call import OnCall
from tocsin.service.routes import Controls, Routes
from tocsin_connectors.http import Request
from tocsin_connectors.store import Store
from tocsin_models.sequences import as_sequences

TESTS = Path(__file__).parent
LIST = TESTS / "surface.txt"
INTERNAL = re.compile(
    r"from_dict$|(?<!Incident\.)to_dict$"  # save_model and load_model stand before these
    r"|set_\w+_request$"  # scikit-learn adds these
    r"|RKMeans.* type$|Hawkes\.(window|n_events|n_ties)_$"
)


def manual():
    pages = [TESTS.parent / "README.md", *(TESTS.parent / "docs").glob("*.md")]
    return "\n".join(page.read_text(encoding="utf-8") for page in pages)


def listed():
    return set(LIST.read_text().splitlines())


def present():
    declared = {*python_names(), *flags(command_line), *config_fields(), *routes(), *metrics()}
    with tempfile.TemporaryDirectory() as folder:
        printed = set(surface_output.of_file_commands(Path(folder)))
        return declared | printed | set(surface_output.of_service(Path(folder)))


def python_names():
    for module in (tocsin, tocsin.river):
        for name in module.__all__:
            yield from _described(f"{module.__name__}.{name}", getattr(module, name))
    for sample in (TESTS / "monitor" / "stored").glob("*_1.json"):
        if not sample.name.startswith("refits"):
            model = tocsin.load_model(sample)
            for name in vars(model):
                path = f"tocsin.{type(model).__name__}.{name}"
                if re.fullmatch(r"[a-z]\w*_", name) and not INTERNAL.search(path):
                    yield f"python {path}"


def _described(path, value):
    yield f"python {path}"
    if dataclasses.is_dataclass(value):  # Users read these, and do not make them.
        yield from _fields(path, value)
    elif callable(value):
        yield from _arguments(path, value)
    if inspect.isfunction(value):
        yield from _fields(f"{path}()", value.__annotations__.get("return"))
    elif inspect.isclass(value):
        for owner in (at for at in value.__mro__ if at.__module__.startswith("tocsin")):
            for name, member in vars(owner).items():
                if not name.startswith("_") and not INTERNAL.search(f"{path}.{name}"):
                    yield from _described(f"{path}.{name}", member)


def _arguments(path, function):
    """An argument that can be given by position has its number, and an optional one has "="."""
    arguments = [at for at in inspect.signature(function).parameters.values() if at.name != "self"]
    if arguments and arguments[-1].kind == inspect.Parameter.VAR_KEYWORD:
        arguments[-1:] = list(inspect.signature(as_sequences).parameters.values())[1:]
    arguments = [at for at in arguments if at.kind != at.VAR_KEYWORD]
    for number, argument in enumerate(arguments, 1):
        place = "" if argument.kind == argument.KEYWORD_ONLY else f"{number}: "
        if not INTERNAL.search(f"{path} {argument.name}"):
            optional = "=" * (argument.default is not argument.empty)
            yield f"python {path}({place}{argument.name}{optional})"


def _fields(path, kind):
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        for name, inner in typing.get_type_hints(kind).items():
            yield f"python {path}.{name}"
            for part in typing.get_args(inner) or [inner]:
                yield from _fields(f"{path}.{name}", part)


def flags(command, path="tocsin"):
    yield f"command {path}"
    for parameter in command.params:
        names = [parameter.human_readable_name]
        if isinstance(parameter, click.Option):
            names = parameter.opts + parameter.secondary_opts
        yield from (f"command {path} {name}" for name in names)
        for choice in getattr(parameter.type, "choices", ()):
            yield f"command {path} {names[0]} {choice}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from flags(command.get_command(context, name), f"{path} {name}")


def config_fields(kind=None, path=""):
    match kind or msgspec.inspect.type_info(Config):
        case msgspec.inspect.StructType(fields=fields):
            for field in fields:
                yield f"config {(name := f'{path}.{field.encode_name}'.lstrip('.'))}"
                yield from config_fields(field.type, name)
        case msgspec.inspect.UnionType(types=kinds):
            for each in kinds:
                yield from config_fields(each, path)
        case msgspec.inspect.DictType(value_type=inner):
            yield from config_fields(inner, f"{path}.NAME")
        case msgspec.inspect.VarTupleType(item_type=inner):
            yield from config_fields(inner, path)
        case msgspec.inspect.LiteralType(values=values):
            yield from (f"config {path} = {value}" for value in values)


def routes():
    """The paths that the docs' tables give, and that a service tells from a wrong one."""
    paths = re.findall(r"^\| `(POST |DELETE |)(/[\w/-]*)(?:\?[^`]*)?` \|", manual(), re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "tocsin.toml"
        file.write_text('[monitors.errors]\nsource = { file = "events.jsonl" }\ntime = "ts"')
        config = load_config(file)
        with Store(config.state) as store:
            delivery = Delivery(config.notify, store, [])
            controls = Controls(OnCall(store, delivery, None, dict, ""), dict, lambda: None)
            service = Routes(config, store, delivery, list, None, controls)

            def answer(method, path):
                return service.answer(Request(path, {}, method.strip() or "GET", b"?"))

            known = [at for at in paths if answer(*at) != answer(at[0], "/api/no-such-route")]
            return [f"route {method}{path}" for method, path in known]


def metrics():
    return [f"metric {family.name}" for family in FAMILIES.values()]


if __name__ == "__main__":
    before, now = listed(), present()
    kept = now if sys.argv[1:] == ["--prune"] else now | before
    LIST.write_text("".join(f"{line}\n" for line in sorted(kept)))
    for line in sorted(kept ^ before):
        print("+" if line in kept else "-", line)
