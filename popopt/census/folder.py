"""Find the Bureau's files in a folder, by the names that it gives them."""

from __future__ import annotations

import re
from pathlib import Path, PurePosixPath

from popopt import labels
from popopt.census.states import postal
from popopt.census.vintage import COUNTY_NAMES, Vintage
from popopt.errors import InputError


class Folder:
    def __init__(self, vintage: Vintage, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"{path} is no folder. Give --from the folder that holds the Bureau's files.")
        self.vintage, self.path = vintage, path
        self.files = [own for own in sorted(path.rglob("*")) if own.is_file()]

    def relationship(self) -> Path:
        name = PurePosixPath(self.vintage.relationship).stem
        return self._required(rf"{name}\.(txt|csv|zip)(\.gz)?", self.vintage.relationship)[0]

    def county_names(self) -> Path | None:
        return next(iter(self._named(re.escape(PurePosixPath(COUNTY_NAMES).name))), None)

    def pums(self, of: str, state: str) -> list[Path]:
        zipped = rf"csv_{of[0]}{postal(state)}\.zip"
        unzipped = rf"(psam_{of[0]}{state}|ss{self.vintage.year % 100}{of[0]}{postal(state)})\.csv(\.gz)?"
        national = rf"csv_{of[0]}us\.zip|psam_{of[0]}us[a-d]\.csv"
        found = self._named(zipped) or self._named(unzipped)
        if len(found) > 1:
            raise InputError(f"{self.path} has several samples of one state: {labels.some(found)}. Keep one.")
        return found or self._required(national, self.vintage.pums(of, state))

    def tables(self, code: str) -> list[Path]:
        """The Summary File's, or else downloads from data.census.gov: one for each level or county, say."""
        summary = rf"acsdt5y{self.vintage.year}-{code}\.dat(\.gz)?"
        downloads = rf"ACSDT5Y{self.vintage.year}\.{code}([-_ .].*)?\.(zip|csv)(\.gz)?"
        return self._named(summary)[:1] or self._required(downloads, self.vintage.table(code))

    def outlines(self, state: str) -> Path:
        """Any year's will do that has the tracts of the same census."""
        years = "20[2-9]" if self.vintage.census == 2020 else "201"
        own = self._named(rf"(cb|tl)_{self.vintage.year}_{state}_tract(_500k)?\.zip")
        return (own or self._required(rf"(cb|tl)_{years}\d_{state}_tract\w*\.zip", self.vintage.outlines(state)))[-1]

    def _named(self, pattern: str) -> list[Path]:
        files = (own for own in self.files if "metadata" not in own.name.lower())
        return [own for own in files if re.fullmatch(pattern, own.name, re.IGNORECASE)]

    def _required(self, pattern: str, address: str) -> list[Path]:
        found = self._named(pattern)
        if not found:
            raise InputError(
                f"{self.path} lacks {PurePosixPath(address).name}. Add it, from www2.census.gov/{address}."
            )
        return found
