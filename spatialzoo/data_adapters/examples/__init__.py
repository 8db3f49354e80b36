"""Example data: small real data sets, and simulators at the sizes of the papers.

A simulated table says so in `attrs["simulated"]`. `attrs["truth"]` holds the true values under
their posterior names, and columns named `true_*` hold the latent values.
"""

from spatialzoo.data_adapters.examples.crashes import simulated_crashes
from spatialzoo.data_adapters.examples.lake import simulated_lake
from spatialzoo.data_adapters.examples.real import (
    baltimore_house_sales,
    colliery_disasters,
    mesa_street_crimes,
    north_carolina_sids,
    us_states,
)
from spatialzoo.data_adapters.examples.roads import (
    simulated_accidents,
    simulated_rut_surveys,
    simulated_rutting,
)
from spatialzoo.data_adapters.examples.tunnel import (
    simulated_damage_records,
    simulated_tunnel,
    simulated_tunnel_defects,
)

__all__ = [
    "baltimore_house_sales",
    "colliery_disasters",
    "mesa_street_crimes",
    "north_carolina_sids",
    "simulated_accidents",
    "simulated_crashes",
    "simulated_damage_records",
    "simulated_lake",
    "simulated_rut_surveys",
    "simulated_rutting",
    "simulated_tunnel",
    "simulated_tunnel_defects",
    "us_states",
]
