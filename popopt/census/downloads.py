"""Download the Bureau's files, once."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from popopt.census.vintage import COUNTY_NAMES, Vintage
from popopt.errors import InputError
from popopt.runner import Progress

_BUREAU = "https://www2.census.gov/"
_RETRIES, _PATIENCE = 3, 60  # and the seconds that the server may be silent


class NotPublished(InputError):
    pass


class Downloads:
    """As `Folder`, but each file is fetched into a cache."""

    def __init__(self, vintage: Vintage, progress: Progress) -> None:
        import pooch

        vintage.require_tables_to_download()
        self.vintage, self.progress = vintage, progress
        self.server = os.environ.get("POPOPT_CENSUS_URL", _BUREAU).rstrip("/") + "/"
        self.cache = Path(os.environ.get("POPOPT_CACHE") or pooch.os_cache("popopt")) / "census"

    def relationship(self) -> Path:
        return self._fetched(self.vintage.relationship)

    def county_names(self) -> Path | None:
        return self._fetched(COUNTY_NAMES)

    def pums(self, of: str, state: str) -> list[Path]:
        return [self._fetched(self.vintage.pums(of, state))]

    def tables(self, code: str) -> list[Path]:
        return [self._fetched(self.vintage.table(code))]

    def outlines(self, state: str) -> Path:
        return self._fetched(self.vintage.outlines(state))

    def _fetched(self, address: str) -> Path:
        import pooch

        store = pooch.create(self.cache, self.server, registry={address: None}, retry_if_failed=_RETRIES)
        logger = pooch.get_logger()
        level = logger.level
        logger.setLevel("WARNING")
        try:
            return Path(store.fetch(address, downloader=self._download))
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.server}{address} could not be fetched into {self.cache} ({str(error)[:200]}). Try again later: "
                "finished files are kept. Or download the files yourself, and give their folder with --from."
            ) from None
        finally:
            logger.setLevel(level)

    def _download(self, url: str, file: str, store: Any) -> None:
        """pooch tries again on a `ValueError` or a fault of the network, and keeps the file only if this returns."""
        import pooch

        name = PurePosixPath(url).name
        try:
            pooch.HTTPDownloader(_Bar(name, self.progress), chunk_size=1 << 18, timeout=_PATIENCE)(url, file, store)
        except OSError as error:
            if getattr(getattr(error, "response", None), "status_code", None) == 404:
                raise NotPublished(f"the Bureau has no {url}. Is the release of {self.vintage.year} out?") from None
            raise
        with open(file, "rb") as arrived:
            opening = arrived.read(200).lstrip(b"\xef\xbb\xbf \t\r\n")
        if opening.startswith(b"<") or not opening:
            raise ValueError("the server sent a web page, or nothing, in place of the file")
        if name.endswith(".zip") and not zipfile.is_zipfile(file):
            raise ValueError("what arrived is no whole zip file")


class _Bar:
    """What pooch asks of a progress bar."""

    def __init__(self, name: str, progress: Progress) -> None:
        self.stage, self.progress, self.total, self.done = f"download {name}", progress, 0, 0

    def update(self, size: int) -> None:
        self.done += size
        self.progress(self.stage, self.done >> 20, (max(self.total, self.done) >> 20) + 1)

    def reset(self) -> None:
        self.done = 0

    def close(self) -> None:
        pass
