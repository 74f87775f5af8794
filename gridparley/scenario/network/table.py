"""The `[network]` table: a network file, its limits, and where each home is connected."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import Field, StrictInt, StrictStr, model_validator

from gridparley.toml_files import beside
from protocol.settings import Id, Positive, Settings

if TYPE_CHECKING:
    from utility_node.network.feeder import FeederNetwork

Phases = Literal["a", "b", "c", "ab", "ac", "bc", "abc"]
_FROM_L1_L2_L3 = str.maketrans("123", "abc", "l ,+")
PowerFactor = Annotated[float, Field(ge=0.5, le=1)]
Factor = Annotated[float, Field(ge=0, le=100)]


class HomePlace(Settings):
    """Where one home is connected. A load or a bus is given by its name or by its number."""

    load: StrictStr | StrictInt | None = None
    bus: StrictStr | StrictInt | None = None
    phases: Phases | None = None
    power_factor: PowerFactor | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, place: Any) -> Any:
        if not isinstance(place, dict | HomePlace):
            raise ValueError('give a table, such as { load = "LOAD1" } or { bus = 7 }')
        if isinstance(place, dict) and isinstance(place.get("phases"), str):
            numbered = place["phases"].lower().translate(_FROM_L1_L2_L3)
            letters = "".join(sorted(numbered))
            return place | {"phases": letters} if letters in get_args(Phases) else place
        return place

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.load is not None and self.bus is not None:
            raise ValueError("load and bus are both given; keep one")
        return self


class NetworkTable(Settings):
    """The `[network]` table. docs/network.md explains each key."""

    file: Path
    source_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    voltage_band: float = Field(default=0.1, gt=0, le=0.5)
    line_limit_a: Positive | None = None
    enforce: bool = True
    margin_pu: float | None = Field(default=None, ge=0)
    margin_loading: float | None = Field(default=None, ge=0, le=0.5)
    phases: Literal["file", "balanced", "single"] = "file"
    power_factor: PowerFactor = 1.0
    other_loads: Factor = 1.0
    generators: Factor = 0.0
    homes: Mapping[Id, HomePlace] = Field(default={})

    @model_validator(mode="after")
    def _leaves_a_band(self) -> Self:
        if self.margin_pu is not None and self.margin_pu >= self.voltage_band:
            raise ValueError("margin_pu leaves nothing of voltage_band; lower it, as in 0.005")
        return self

    def attach(
        self, folder: Path, home_ids: Sequence[str], slots: int = 96
    ) -> tuple["FeederNetwork", list[str]]:
        """Read the file, whose path starts at `folder`, and connect the homes to it.

        It returns the network, and notes of what was assumed. `slots` are those of a negotiation.
        """
        # Imported late, because a scenario with no network needs none of this.
        from gridparley.scenario.network.connections import connect

        return connect(self, beside(folder, self.file), home_ids, slots)
