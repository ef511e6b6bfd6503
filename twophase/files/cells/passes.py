"""Taking all the columns through the chunks of a file."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from twophase.errors import collect_notices, notify
from twophase.files.cells.chunks import Chunk
from twophase.files.cells.columns import Column


def for_each(
    readers: Sequence[Column], work: Callable[[Column, Chunk], Any], batch: Chunk
) -> list[Any]:
    """Work on the columns side by side. Notices and refusals still come in the columns' order."""

    def run(reader: Column) -> tuple[Any, list[str]]:
        with collect_notices() as notices:
            return work(reader, batch), notices

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        done = list(pool.map(run, readers) if len(batch) > 50_000 else map(run, readers))
    for _, notices in done:
        for notice in notices:
            notify(notice)
    return [result for result, _ in done]


def study_all(readers: Sequence[Column], batches: Callable[[], Iterable[Chunk]]) -> None:
    """Show the columns every chunk, and have them settle all but their decimal marks."""

    def show(students: Sequence[Column]) -> None:
        with collect_notices():  # the pass that converts gives them
            for batch in batches() if students else ():
                for_each(students, Column.study, batch)

    inferred = [reader for reader in readers if reader.kind == "infer"]
    show([reader for reader in readers if reader.is_studied])
    show([reader for reader in inferred if reader.settle_kind()])
    for reader in readers:
        reader.settle()
