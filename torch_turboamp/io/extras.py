"""The packages of the ``mri`` extra, which are imported only when a file needs them."""

import importlib


def require(package: str, purpose: str, error: type[Exception] = ImportError) -> None:
    try:
        importlib.import_module(package)
    except ImportError as cause:
        raise error(
            f"{purpose} needs the {package} package of the mri extra ({cause}): "
            'run pip install ".[mri]" in a clone of torch_turboamp'
        ) from None
