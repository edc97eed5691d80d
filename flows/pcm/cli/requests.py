"""From parsed arguments to a request."""

from argparse import Namespace
from pathlib import Path

from pcm.cli.location import folder_of
from pcm.cli.terminal import tell
from pcm.request import Request
from pcm_schemas.errors import BadInput, Fault
from pcm_schemas.settings import Options
from pcm_schemas.shares import cap_warnings


def require_files(paths: list[Path]) -> None:
    """Raise BadInput for each path that is not a file."""
    if missing := [path for path in paths if not path.is_file()]:
        raise BadInput(Fault(str(path), "is not a file.") for path in missing)


def request_of(args: Namespace) -> Request:
    """Return the request that a command's arguments make. Raises BadInput if they conflict."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    first, last = given.get("first"), given.get("last")
    if day := given.get("date"):
        if first or last:
            raise BadInput(Fault("--date", "does not go with --from or --to."))
        first = last = day
    if first and last and first > last:
        raise BadInput(Fault("--from", f"{first} is after --to {last}."))
    folder = folder_of(args)
    caps = {"--max-cost-rise": [given.get("max_cost_rise")], "--caps": given.get("caps", [])}
    for flag, own in caps.items():
        for warning in cap_warnings(flag, own):
            tell(warning)
    request = Request(
        folder=folder,
        db=given.get("db"),
        first=first,
        last=last,
        flags={name: given[name] for name in Options.model_fields if name in given},
        force=given.get("force", False),
    )
    files = {request.store.path: "the store", request.store.public.path: "the public file"}
    if "out" in given and (what := files.get(given["out"].resolve())):
        raise BadInput(Fault("--out", f"{given['out']} is {what}. Name another file."))
    return request
