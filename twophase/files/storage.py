"""Finding and opening files, on this machine or behind an fsspec URL."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from twophase.errors import InputError

# Hidden files, the lock files of Office, and what Windows and macOS leave in folders.
CLUTTER = re.compile(
    r"(^|/)(\.|~\$|__MACOSX/|(eh)?thumbs\.db$|desktop\.ini$|Icon\r$)|Zone\.Identifier$",
    re.IGNORECASE,
)
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class Unreachable(InputError, OSError):
    """A server did not answer. As an `OSError`, it is worth trying again."""


def is_url(path: str) -> bool:
    return re.match(r"[\w+:.-]{2,}://", path) is not None


def redacted(path: str) -> str:
    """A path without the password or the parameters of a URL, where tokens are kept."""
    if not is_url(path):
        return path
    scheme, _, rest = path.partition("://")
    address = re.split(r"[?;](?=[\w-]+=)", rest)[0]
    # A password may hold any mark, even one that looks like the start of the parameters.
    if "@" in rest and "@" not in address and re.match(r"[^/]*:(?!\d+(/|$))", address):
        return f"{scheme}://***"
    return f"{scheme}://" + re.sub(r"^([^:/]*):.*@", r"\1:***@", address, flags=re.DOTALL)


def without_secrets(message: str, path: str) -> str:
    """The first line of another library's message, less every word that `redacted` hides."""
    line = message.strip().partition("\n")[0]
    shown = set(re.findall(r"\w+", redacted(path)))
    return re.sub(
        r"\w+",
        lambda word: (
            "***" if word[0] not in shown and word[0] in re.findall(r"\w+", path) else word[0]
        ),
        line,
    )


def exists(path: str) -> bool:
    with _reaching(path):
        if not is_url(path):
            return Path(path).exists()
        system, inner = _file_system(path)
        return bool(system.exists(inner))


def expand(pattern: str) -> list[str]:
    """The paths that match a pattern, without clutter."""
    with _reaching(pattern):
        if is_url(pattern):
            system, inner = _file_system(pattern)
            paths = [_url_like(pattern, inner, found) for found in system.glob(inner)]
        else:
            # Brackets in the name of a folder that exists are not a pattern.
            folder = next((folder for folder in Path(pattern).parents if folder.is_dir()), Path())
            inside = str(Path(pattern).relative_to(folder))
            found = glob.glob(inside, root_dir=folder, recursive=True)  # noqa: PTH207
            paths = [str(folder / name) for name in found]
    return sorted((path for path in paths if not CLUTTER.search(Path(path).name)), key=by_name)


def by_name(path: str) -> tuple[str, str]:
    """A sort key under which week9 comes before week10, whatever the letter case."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.casefold()), path


def parts(path: str) -> dict[str, str]:
    """A folder's data files, by their place in it. A file is its own only part, named ""."""
    with _reaching(path):
        if is_url(path):
            system, inner = _file_system(path)
            # A web server calls any page with links a folder.
            if path.startswith("http") or not system.isdir(inner):
                return {"": path}
            start = len(inner.rstrip("/")) + 1
            files = {file[start:]: _url_like(path, inner, file) for file in system.find(inner)}
        elif Path(path).is_dir():
            found = (file for file in Path(path).rglob("*") if file.is_file())
            files = {file.relative_to(path).as_posix(): str(file) for file in found}
        else:
            return {"": path}
    above = [] if is_url(path) else Path(path).resolve().parents
    for log, system_name in _LOGS.items():
        if any(log in name.split("/") for name in files) or any(
            (up / log).is_dir() for up in above
        ):
            raise InputError(
                f"this is a {system_name} table, whose folder keeps the files of deleted rows too.",
                place=redacted(path),
                remedy="Export its present version as plain Parquet.",
            )
    # Spark and its kin keep their bookkeeping under names such as _SUCCESS and .crc.
    return {
        name: files[name]
        for name in sorted(files)
        if not CLUTTER.search(name) and not re.search(r"(^|/)_[^/=]*(/|$)", name)
    }


def sas_catalogue(path: str) -> str | None:
    """The file of value labels that lies beside a SAS data set, if any."""
    named = re.fullmatch(r"(.*?)([^/\\]*)\.sas7bdat", path, re.IGNORECASE)
    if named is None:
        return None
    candidates = (f"{named[1]}{stem}.sas7bcat" for stem in (named[2], "formats"))
    return next(filter(exists, candidates), None)


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """A file's bytes as stored."""
    with _reaching(path):
        if is_url(path):
            system, inner = _file_system(path)
            # Many web servers cannot serve part of a file, so such a file is fetched whole.
            whole = {"cache_type": "all"} if path.startswith("http") else {}
            stream = system.open(inner, "rb", **whole)
        else:
            stream = Path(path).open("rb")  # noqa: SIM115
    with stream:
        yield stream


def _file_system(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        system, inner = fsspec.core.url_to_fs(url)
    except ImportError as error:
        cause = "a package that reads this kind of URL is not installed."
        raise InputError(cause, place=redacted(url), remedy=f"{error}.") from None
    except ValueError:
        raise InputError(
            "this is not a kind of URL that holds files.",
            place=redacted(url),
            remedy="For a database, give `query` too.",
        ) from None
    system.invalidate_cache()  # a long-lived process must see returns that arrive later
    return system, inner


def _url_like(url: str, inner: str, found: str) -> str:
    """The URL of a file that was found under another, with the same server and user."""
    start = url.rfind(inner.strip("/"))
    return url[:start] + found.lstrip("/") if start >= 0 else f"{url.split('://')[0]}://{found}"


@contextmanager
def _reaching(path: str) -> Iterator[None]:
    place = redacted(path)
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("there is no such file.", place=place, remedy="Check the path.") from None
    except PermissionError:
        remedy = "Check your right to read it, and close it in any program that has it open."
        raise InputError("the file may not be read.", place=place, remedy=remedy) from None
    except Exception as error:  # each file system raises its own kinds
        kind = Unreachable if is_url(path) else InputError
        cause = f"the file cannot be reached ({without_secrets(str(error), path)})."
        raise kind(cause, place=place, remedy="Check the path and try again.") from None
