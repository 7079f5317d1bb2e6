"""Model files: versioned JSON that holds plain data and no code."""

import hashlib
import json
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from kalmon.monitors.errors import KalmonError, explain

MODEL_FORMAT_VERSION = 1
MAX_MODEL_BYTES = 32 << 20

Parameters = TypeVar("Parameters", bound=BaseModel)


class ModelFile(BaseModel):
    """A monitor's fitted model. `kind` says which of its methods `parameters` belong to."""

    model_config = ConfigDict(extra="ignore", frozen=True)

    format: Literal["kalmon-model"] = "kalmon-model"
    version: int = MODEL_FORMAT_VERSION
    monitor: str
    kind: str
    note: str = ""
    """What it was fitted on, with credit."""
    parameters: dict[str, Any]

    @classmethod
    def read(cls, path: Path, monitor: str) -> "ModelFile":
        remedy = f"Make one with `kalmon fit {monitor} FILE --out MODEL`."
        try:
            with path.open("rb") as file:
                data = file.read(MAX_MODEL_BYTES + 1)
            if len(data) > MAX_MODEL_BYTES:
                raise ValueError(f"it is over {MAX_MODEL_BYTES >> 20} MiB")
            model = cls.model_validate(json.loads(data))
        except OSError as error:
            raise KalmonError(f"{path}: {error.strerror}. {remedy}") from None
        except (ValueError, RecursionError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise KalmonError(f"{path} is not a model file ({cause}). {remedy}") from None
        if model.version > MODEL_FORMAT_VERSION:
            raise KalmonError(f"{path} has the newer format {model.version}. Upgrade Kalmon.")
        if model.monitor != monitor:
            raise KalmonError(f"{path} is a model for {model.monitor}, not {monitor}. {remedy}")
        return model

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(self.model_dump(), allow_nan=False) + "\n", encoding="utf-8")

    def parse(self, schema: type[Parameters]) -> Parameters:
        """The parameters, checked against the monitor's own description of them."""
        try:
            return schema.model_validate(self.parameters)
        except ValidationError as error:
            raise KalmonError(
                f"The {self.monitor} model ({self.kind}) is damaged: {explain(error)}. "
                "Make it again with `kalmon fit`."
            ) from None


def fingerprint(*parts: Any) -> str:
    """Twelve hex digits that change when any of the JSON-like parts does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]
