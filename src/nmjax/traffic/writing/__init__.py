"""Writing results. An existing file is replaced only once the new one is complete."""

from nmjax.traffic.writing.flows import write_flows, write_turns
from nmjax.traffic.writing.matrices import write_demand, write_skims

__all__ = ["write_demand", "write_flows", "write_skims", "write_turns"]
