"""A job's options as a command line, checked by the command's own parser before anything runs."""

from functools import cache
from typing import Any

import typer

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.batch import Job
from torchassess.cli._app import build_app


@cache
def _commands() -> dict[str, Any]:
    """The commands that write their results to ``--out``."""
    group: Any = typer.main.get_command(build_app())
    return {
        name: command
        for name, command in group.commands.items()
        if name != "batch" and any("--out" in each.opts for each in command.params)
    }


def job_arguments(job: Job, device: str | None, source: str) -> tuple[str, ...]:
    """The command's name and arguments, but for ``--out``."""
    where = f"{source}, job {quoted(job.name)}"
    if (command := _commands().get(job.command)) is None:
        raise InputError(f"{where}: the commands are {listed(list(_commands()), most=20)}.")
    known = {each.name: each for each in command.params if each.name != "out"}
    for name in job.options.keys() - known.keys():
        raise InputError(
            f"{where}: {job.command} takes no option {quoted(name)} here.{suggest(name, known)}"
        )
    given = {"seed": job.seed, "device": device, **job.options}
    options, positional = [], []
    for name, parameter in known.items():
        if given.get(name) is None:
            continue
        if parameter.param_type_name == "argument":
            several = parameter.nargs == -1 and isinstance(given[name], list)
            values = given[name] if several else [given[name]]
            positional += [_word(each, f"{where}: {name}") for each in values]
        else:
            options += _option(parameter, given[name], f"{where}: {name}")
    arguments = [*options, "--", *positional]
    try:
        command.make_context(job.command, ["--out=results", *arguments])
    except Exception as error:  # The parser's errors have no public class in common.
        if not hasattr(error, "format_message"):
            raise
        raise InputError(f"{where}: {error.format_message()}") from None
    return job.command, *arguments


def _option(parameter: Any, value: Any, what: str) -> list[str]:
    flag = parameter.opts[0]
    if parameter.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{what} is true or false, without quotes; got {quoted(value)}.")
        return [flag] if value else parameter.secondary_opts[:1]
    if parameter.nargs > 1:
        if not isinstance(value, list) or len(value) != parameter.nargs:
            raise InputError(f"{what} takes a list of {parameter.nargs} values.")
        return [flag, *(_word(each, what) for each in value)]
    values = value if parameter.multiple and isinstance(value, list) else [value]
    return [f"{flag}={_word(each, what)}" for each in values]


def _word(value: Any, what: str) -> str:
    if type(value) not in (str, int, float) or "\0" in str(value):
        raise InputError(f"{what} takes one number, or text in quotes; got {quoted(value)}.")
    return str(value)
