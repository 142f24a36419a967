from .administration import Ward as Ward
from .site import Site as Site
from .ward.server import serve as serve
