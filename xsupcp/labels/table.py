from typing import Any

Covariates = Any
