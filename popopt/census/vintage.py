"""A five-year release of the ACS, and where the Bureau keeps its files."""

from __future__ import annotations

from dataclasses import dataclass

from popopt.census.states import postal
from popopt.errors import InputError

_FIRST_BY_TABLE, _FIRST_OUT_OF_PROTOTYPE = 2018, 2021  # of the Summary File with one file for each table
COUNTY_NAMES = "geo/docs/reference/codes2020/national_county2020.txt"


@dataclass(frozen=True)
class Vintage:
    """Addresses are from the root of the Bureau's file server."""

    year: int  # the last of the five

    def __post_init__(self) -> None:
        if 2016 <= self.year <= 2019 or self.year >= 2023:
            return
        reason = "its sample is split between the PUMAs of two censuses"
        if self.year in (2020, 2021):
            reason = "its sample has the PUMAs of 2010, and its tables the tracts of 2020"
        elif self.year < 2012:
            reason = "it is too old"
        raise InputError(
            f"the PUMAs and tracts of {self.year} do not join: {reason}. Choose 2016 to 2019, or 2023 or later."
        )

    @property
    def census(self) -> int:
        """That of its PUMAs and tracts."""
        return 2020 if self.year >= 2020 else 2010

    @property
    def relationship(self) -> str:
        folder = "rel2020" if self.census == 2020 else "rel"
        return f"geo/docs/maps-data/data/{folder}/{self.census}_Census_Tract_to_{self.census}_PUMA.txt"

    def pums(self, of: str, state: str) -> str:
        return f"programs-surveys/acs/data/pums/{self.year}/5-Year/csv_{of[0]}{postal(state).lower()}.zip"

    def table(self, code: str) -> str:
        folder = "table-based-SF/data" if self.year >= _FIRST_OUT_OF_PROTOTYPE else "prototype"
        return f"programs-surveys/acs/summary_file/{self.year}/{folder}/5YRData/acsdt5y{self.year}-{code.lower()}.dat"

    def outlines(self, state: str) -> str:
        return f"geo/tiger/GENZ{self.year}/shp/cb_{self.year}_{state}_tract_500k.zip"

    def require_tables_to_download(self) -> None:
        if self.year < _FIRST_BY_TABLE:
            raise InputError(
                f"the Bureau has no file for each table of {self.year}. Choose {_FIRST_BY_TABLE} or later, or download "
                "the tables from data.census.gov and give their folder with --from."
            )
