from .events import count_events as count_events
from .graph import Graph as Graph
from .graph import as_graph as as_graph
from .line_meshing import make_line_mesh as make_line_mesh
from .mesh import Mesh as Mesh
from .meshing import make_mesh as make_mesh
from .network import RoadNetwork as RoadNetwork
