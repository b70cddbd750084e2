"""Where a model or a checkpoint is kept."""

from xsupcp.storage.local import Local
from xsupcp.storage.remote import Remote

# The two have the same methods.
Place = Local | Remote
