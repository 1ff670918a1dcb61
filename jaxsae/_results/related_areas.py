"""A model's neighbours and regions: what they add to its effects, its arrays and its file."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsae._errors import InputError
from jaxsae._results import own_precision
from jaxsae._tables import AreaTable
from jaxsae.core._effects.effects import Effects, unpack
from jaxsae.core._effects.related_effects import SPATIAL, Spatial, related
from jaxsae.core._engines.engine import Engine
from jaxsae.core._padding import column_class, padded
from jaxsae.core._relations import Band, Network, Relations, narrow_band, network_of
from jaxsae.core._search.rotated import MAX_AREAS, Rotations, rotations

_TITLES = {"leroux": "Leroux", "sar": "SAR", "bym2": "BYM2"}
# Beside a sampling variance this small a share of the median, the other eigenvalues lose digits.
_NEARLY_EXACT = 1e-4
# What a fit with its MSE holds at once, in arrays of areas by the width of the band or the columns.
_BAND_ARRAYS, _COLUMN_ARRAYS = 75, 60


def _memory() -> float:
    """The bytes that this process may use, if the system tells."""
    limits = [np.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


@dataclass(frozen=True, eq=False)
class RelatedAreas:
    """`edges` are the rows, columns and weights of a symmetric pattern over the table's areas."""

    areas: int
    spatial: str | Spatial | None
    edges: tuple[np.ndarray, ...] | None
    region: str | None
    region_of_area: np.ndarray | None
    notes: tuple[str, ...]

    @property
    def _precision(self) -> Spatial | None:
        return SPATIAL[self.spatial] if isinstance(self.spatial, str) else self.spatial

    @property
    def title(self) -> str:
        graph = _TITLES.get(self.spatial, "spatial") if isinstance(self.spatial, str) else "spatial"
        kinds = [graph] * (self.edges is not None) + ["regional"] * (self.region is not None)
        return f"{' and '.join(kinds)} effects"

    @property
    def _regions(self) -> int:
        return 0 if self.region_of_area is None else int(self.region_of_area.max()) + 1

    def facts(self) -> dict[str, str]:
        facts = {} if self.region is None else {"Regions": f"{self._regions:,}, by {self.region}"}
        if self.edges is not None:
            islands = self.areas - len(np.unique(self.edges[0]))
            facts["Neighbours"] = f"{len(self.edges[0]) // 2:,} pairs, {islands:,} without any"
        return facts

    def effects(self, base: Effects, table: AreaTable) -> Effects:
        outcomes = 1 if table.outcomes is None else len(table.outcomes)
        effects = related(
            base, self._precision, regional=self.region is not None, outcomes=outcomes
        )
        if self.network is not None and isinstance(self.spatial, Spatial):
            for share in (0, 0.5, 1):
                values = own_precision.within_ranges(self.spatial, share)
                own_precision.checked_entries(self.spatial, self.network, values)
        return effects

    def require_valid(self, effects: Effects, theta: np.ndarray) -> None:
        if isinstance(self.spatial, Spatial):
            with jax.enable_x64(True):
                values = unpack(effects, jnp.asarray(theta))
            own_precision.checked_entries(self.spatial, self.network, values)

    @cached_property
    def network(self) -> Network | None:
        if self.edges is None:
            return None
        band = narrow_band(self.edges[0], self.edges[1], self.areas)
        form = {"second_order": self.spatial == "sar", "centred": self.spatial == "bym2"}
        self._require_room(band, **form)
        return network_of(band, self.edges, **form, exact=isinstance(self.spatial, Spatial))

    def _require_room(self, band: Band, *, second_order: bool, centred: bool) -> None:
        width = min(band.width * (1 + second_order), self.areas)
        columns = self._regions + 2 * centred * int((np.bincount(band.components) > 1).sum())
        needed = 8 * self.areas * (_BAND_ARRAYS * width + _COLUMN_ARRAYS * columns)
        if needed > _memory():
            raise InputError(
                f"This model needs about {needed / 1e9:,.0f} GB of memory, and there are "
                f"{_memory() / 1e9:,.0f}. In the best order found, neighbours among the "
                f"{self.areas:,} areas lie up to {band.width:,} places apart, as when the graph "
                "has long links or an area with very many neighbours. Remove those, use "
                'spatial="leroux", which needs least, use region= alone, or fit parts of the '
                "country separately."
            )

    @property
    def work(self) -> int:
        """What the graph adds to the footprint of a refit."""
        count, size = (0, 0) if self.network is None else self.network.area_of_node.shape
        return count * size**2 * (8 + size // 16)

    def arrays(self, areas: int, *, exact: bool) -> Relations:
        """For so many areas, added ones included."""
        network = self.network
        if network is not None:
            beyond = network.area_of_node.size
            network = network._replace(
                node_of_area=padded(network.node_of_area, areas, fill=beyond)
            )
        if self.region_of_area is None:
            return Relations(network, None, None)
        count = self._regions if exact else column_class(self._regions, 0)
        return Relations(network, padded(self.region_of_area, areas), np.arange(count))

    def rotations(self, engine: Engine) -> Rotations | None:
        """For the replicates of a small graph, if it is all that the model has."""
        variances = np.asarray(engine.sampling_variances)
        observed = np.asarray(engine.observed) > 0
        plain = (
            self.spatial in ("leroux", "sar") and self.region is None and variances.shape[1] == 1
        )
        if not plain or self.areas > MAX_AREAS:
            return None
        if variances[observed].min() <= _NEARLY_EXACT * np.median(variances[observed]):
            return None
        weights = observed / np.sqrt(np.where(observed, variances + engine.nugget, 1))
        return _rotations(self, weights.tobytes())

    def to_record(self) -> dict[str, Any]:
        record = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if isinstance(self.spatial, Spatial):
            record |= {"spatial": "own", "own": own_precision.signature(self.spatial, self.network)}
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any], own: Any) -> "RelatedAreas":
        saved, edges = record.pop("own", None), record["edges"] and tuple(record["edges"])
        loaded = replace(cls(**record), edges=edges, notes=tuple(record["notes"]))
        if saved is not None:
            own_precision.require_given(own, saved)
            own_precision.require_recognised(
                own, (loaded := replace(loaded, spatial=own)).network, saved
            )
        return loaded


@lru_cache(maxsize=2)
def _rotations(related: RelatedAreas, weights: bytes) -> Rotations:
    assert related.network is not None
    graph, spatial = related.network.graph, SPATIAL[str(related.spatial)]
    real, area_of_node = graph.rows < related.areas, related.network.area_of_node.ravel()

    def precision(rho: Any) -> np.ndarray:
        matrix = np.zeros((related.areas, related.areas))
        places = area_of_node[graph.rows[real]], area_of_node[graph.columns[real]]
        matrix[places] = spatial.precision({"spatial_rho": rho}, graph)[real]
        return matrix

    kind: Any = spatial.parameters["spatial_rho"]
    # No eigenvalue of a graph's Laplacian exceeds twice its largest degree.
    pole = -1 if related.spatial == "sar" else -1 / (2 * graph.degree.max() - 1)
    return rotations(precision, (kind.lower, kind.upper), pole, np.frombuffer(weights))
